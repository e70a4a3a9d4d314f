"""The study that ``sparsecontrol init`` writes. Its files are those of the plate demo."""

import os
from importlib import resources
from pathlib import Path

from sparsecontrol.errors import SparseControlError


def write_example(folder: Path) -> Path:
    """Write the study and its mesh, over no existing file, and return the study's path."""
    source = resources.files(__name__)
    study = (source / "plate.toml").read_bytes().replace(b"../meshes/", b"")
    files = {
        folder / "study.toml": study,
        folder / "plate.msh": (source / "plate.msh").read_bytes(),
    }
    for file in files:
        if os.path.lexists(file):
            raise SparseControlError(
                f"{file} exists. Name a new folder: sparsecontrol init FOLDER."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            file.write_bytes(content)
    except OSError as error:
        raise SparseControlError(
            f"Cannot write to {folder}: {error.strerror}. Name another folder."
        ) from None
    return folder / "study.toml"
