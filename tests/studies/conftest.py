import pytest
from workbench import Workbench

from sparsecontrol.studies.runs import output


@pytest.fixture
def bench(shared_path, monkeypatch):
    """Drawing takes seconds, so only the tests that start a process draw."""
    monkeypatch.setattr(output, "plot", lambda *_, **__: False)
    monkeypatch.setattr(output, "draw_chart", lambda file, *_: file.touch())
    return Workbench(shared_path)
