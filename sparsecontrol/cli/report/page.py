"""One HTML page a run, which needs no other file and no network."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path

from sparsecontrol.cli.run import Row
from sparsecontrol.plotting.drawing import Drawing
from sparsecontrol.plotting.turnable import turnable

_TEMPLATES = Path(__file__).with_name("templates")


def write_page(file: Path, pictures: Path, contents: Row, drawing: Drawing | None) -> None:
    """Fill the template, which escapes whatever it is given, and embed the PNG files."""
    import jinja2  # Only rank 0 needs it.

    def picture(name: str) -> str:
        path = pictures / f"{name}.png"
        return base64.b64encode(path.read_bytes()).decode() if path.exists() else ""

    solid, scripts = None, []
    if drawing and drawing.dimension == 3:
        solid = turnable(drawing)
        sources = files("plotly") / "package_data" / "plotly.min.js", _TEMPLATES / "solid.js"
        scripts = [source.read_text(encoding="utf-8") for source in sources]
    # The browser runs these scripts and no other.
    hashes = [base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        contents, picture=picture, solid=solid, scripts=scripts, hashes=hashes
    )
    file.write_text(page, encoding="utf-8", errors="replace", newline="\n")
