"""The Python blocks of the manual run, top to bottom, and its links and names are real."""

import re
import shutil

import pytest
from launch import ROOT
from walk_through import blocks

import sparsecontrol as sc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    """The README's run in a process of their own, in test_demos.py."""
    for folder in ("meshes", "demos"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    # This process has loaded MPI already, and a reader's has not.
    first = re.search(
        r"^(?:from|import) (mpi4py|sparsecontrol|dolfinx|petsc4py)", page.read_text(), re.M
    )
    assert first is None or first[1] in ("mpi4py", "sparsecontrol")
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    results = [value for value in names.values() if isinstance(value, sc.Result)]
    assert all(result.converged for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", ["mould.md", "warm-up.md", "mirror.md"])
def test_a_walk_through_quotes_its_studies(name):
    def lines(text):
        return {line.partition("#")[0].strip() for line in text.splitlines()}

    page = ROOT / "docs" / name
    files = re.findall(r"demos/\w+\.toml", page.read_text())
    quoted = lines("".join(blocks(page, "toml")))
    assert quoted and quoted <= lines("".join((ROOT / file).read_text() for file in files))


def test_every_public_name_is_documented_and_every_page_is_listed():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in sc.__all__ if not re.search(rf"\b{name}\b", manual)] == []
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
