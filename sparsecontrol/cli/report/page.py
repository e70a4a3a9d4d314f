"""One HTML page a run, which needs no other file and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from sparsecontrol.checks import listed
from sparsecontrol.study.tables.units import Units

_FOLDED_ROWS = 25
_MAX_ROWS = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: .4rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae1; font-size: 1.2rem }
summary { color: #5a6675; cursor: pointer }
img { max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e6e9ee }
th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
th[scope=row], th[scope=row] + td { text-align: left; font-weight: normal }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; font-size: 13px }
.good, .bad { padding: .5rem .8rem; border-left: 4px solid #2c7a3f; background: #edf7ef }
.bad { border-color: #b4501e; background: #fcf1ea }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    """A page that is built from top to bottom. Whatever it is given stays text."""

    def __init__(self, title: str, message: str, good: bool, units: Units) -> None:
        self._units = units
        self._parts = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            f'<p class="{"good" if good else "bad"}">{escape(message)}</p>',
        ]

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def note(self, text: str) -> None:
        """A paragraph."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        """A sentence that the reader must not miss."""
        self._parts.append(f'<p class="bad">{escape(text)}</p>')

    def picture(self, file: Path, description: str) -> None:
        """Embed a PNG file, or say that it could not be drawn."""
        if not file.exists():
            self._parts.append(f"<p>This could not be drawn: {escape(description)}.</p>")
            return
        data = base64.b64encode(file.read_bytes()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')

    def facts(self, facts: Mapping[str, Any]) -> None:
        """A table of names and values."""
        self._table(
            [
                f'<th scope="row">{self._name(key)}</th>{_cell(value)}'
                for key, value in facts.items()
            ]
        )

    def table(self, rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
        """A table of rows. A long one is folded, and may leave its middle to the CSV file."""
        lines = ["".join(_cell(row.get(name, "")) for name in columns) for row in rows]
        if len(lines) > _MAX_ROWS:
            lines[_MAX_ROWS // 2 : -_MAX_ROWS // 2] = [_cell("…") * len(columns)]
        opened = "" if len(rows) > _FOLDED_ROWS else " open"
        self._parts.append(f"<details{opened}><summary>Table of {len(rows)} rows</summary>")
        self._table(["".join(f"<th>{self._name(name)}</th>" for name in columns), *lines])
        self._parts.append("</details>")

    def listing(self, text: str) -> None:
        """The text of a file."""
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def save(self, file: Path) -> None:
        """Write the page."""
        page = "\n".join([*self._parts, "</body>\n</html>\n"])
        file.write_text(page, encoding="utf-8", errors="replace")

    def _table(self, rows: list[str]) -> None:
        self._parts += ["<div><table>", *(f"<tr>{row}</tr>" for row in rows), "</table></div>"]

    def _name(self, key: str) -> str:
        return escape(key.replace("_", " ").replace("pde", "PDE") + self._units.suffix(key))


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    texts = [f"{item:.6g}" if isinstance(item, float) else str(item) for item in listed(value)]
    return f"<td>{escape(', '.join(texts))}</td>"
