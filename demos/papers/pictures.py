"""Images with values in [0, 1] that stand in for the papers' own."""

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image
from report import save


def phantom(size):
    """Flat shapes on black."""
    y, x = np.mgrid[0 : 1 : size * 1j, 0 : 1 : size * 1j]
    image = 0.5 * ((abs(x - 0.3) < 0.2) & (abs(y - 0.3) < 0.15))
    image[np.hypot(x - 0.65, y - 0.65) < 0.22] = 1.0
    image[np.hypot(x - 0.65, y - 0.65) < 0.09] = 0.3
    return image


def photograph(size):
    """The portrait of Grace Hopper that Matplotlib ships."""
    with cbook.get_sample_data("grace_hopper.jpg") as file, Image.open(file) as image:
        return np.asarray(image.convert("L").crop((0, 0, 512, 512)).resize((size, size))) / 255


def psnr(values, truth):
    """The peak signal-to-noise ratio in decibels."""
    return -10 * np.log10(np.mean((np.ravel(values) - truth.ravel()) ** 2))


def gallery(images, shape, name):
    """Save images side by side under their titles."""
    figure = Figure(figsize=(2.8 * len(images), 3.1))
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image.reshape(shape), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    save(figure, name)
