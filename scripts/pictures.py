"""Run the manual's walk-throughs at full size, and renew its pictures from their output.

python scripts/pictures.py [plate] [mould] [warm-up] [mirror]
"""

import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
WIDTH = 1000
ROWS = {"mould_groups": 5, "tray_groups": 2}  # Only the first of these rows is kept.
PICTURES = {
    "plate": {"plate": "out/solution.png"},
    "mould": {"mould_groups": "groups.png", "mould": "out/placed/solution.png"},
    "warm-up": {
        "tray_groups": "groups.png",
        "tray": "out/tray/solution.png",
        "tray_strengths": "out/tray/strengths.png",
    },
    "mirror": {"mirror_groups": "groups.png", "mirror": "out/mirror/solution.png"},
}


def commands(job):
    if job == "plate":
        return "sparsecontrol place demos/plate.toml"
    page = (ROOT / "docs" / f"{job}.md").read_text()
    return "".join(re.findall(r"(?ms)^```console\n(.*?)^```", page))


def shrink(source, name):
    picture = Image.open(source).convert("RGB")
    picture = picture.crop((0, 0, picture.width, picture.height // ROWS.get(name, 1)))
    picture.thumbnail((WIDTH, WIDTH))
    picture.save(ROOT / "docs" / "pictures" / f"{name}.webp", quality=85)


for job in sys.argv[1:] or PICTURES:
    folder = ROOT / "out" / "pictures" / job
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("demos", "meshes"):
        if not (folder / name).exists():
            (folder / name).symlink_to(ROOT / name)
    subprocess.run(["sh", "-e", "-c", commands(job)], cwd=folder, check=True)
    for name, source in PICTURES[job].items():
        shrink(folder / source, name)
