"""What a release has offered stays. Additions pass, and removals or changes fail.

``python tests/helpers/interface.py`` prints the table of a release, which is never edited.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from interface import describe

import sparsecontrol as sc
from sparsecontrol.solvers.method import Method, needs_separable
from sparsecontrol.study.study import parse_study

HERE = Path(__file__).parent
POSITIONAL = ("positional_only", "positional_or_keyword")


def broken_calls(released, present):
    """The parameters through which a call that was valid now fails or means something else."""
    old, new = ([line.split(" ", 2) for line in lines] for lines in (released, present))
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    places = [name for name, kind, *_ in new if kind in POSITIONAL]
    by_place = [name for name, kind, *_ in old if kind in POSITIONAL]
    broken = [name for place, name in enumerate(by_place) if places[place : place + 1] != [name]]
    for name, kind, *default in old:
        _, new_kind, new_default = now.pop(name, (None, None, None))
        if new_kind not in (kind, "positional_or_keyword") or (default and default != new_default):
            broken.append(name)
    required = [
        name for name, (_, kind, default) in now.items() if not default and "var" not in kind
    ]
    return sorted({*broken, *required})


@pytest.mark.parametrize("file", sorted(HERE.glob("interface-*.json")), ids=lambda file: file.stem)
def test_released_names_keywords_and_commands_stay(file):
    released, present = json.loads(file.read_text()), describe()
    lost = {
        name: sorted(set(members) - set(present["members"].get(name, [])))
        for name, members in released["members"].items()
    }
    lost |= {
        f"{name}(...)": broken_calls(call, present["calls"][name])
        if name in present["calls"]
        else ["it is gone"]
        for name, call in released["calls"].items()
    }
    assert {name: what for name, what in lost.items() if what} == {}


X, RTOL = "x positional_or_keyword", "rtol keyword_only 1e-08"


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        ([f"{X} None", "y positional_or_keyword 0", "stop keyword_only None", RTOL], []),
        ([X], ["rtol"]),
        ([X, "rtol keyword_only 1e-06"], ["rtol"]),
        (["x keyword_only", RTOL], ["x"]),
        (["y positional_or_keyword 0", X, RTOL], ["x"]),
        ([X, RTOL, "stop keyword_only"], ["stop"]),
    ],
)
def test_the_comparison_tells_additions_from_breaks(present, broken):
    assert broken_calls([X, RTOL], present) == broken


@pytest.mark.parametrize("file", sorted(HERE.glob("studies-*.txt")), ids=lambda file: file.stem)
def test_released_study_keys_and_words_stay(file):
    """Each paragraph is a study, and together they use every key and word of the release."""
    for text in file.read_text().split("\n\n"):
        assert parse_study(text, HERE / "study.toml").text == text


def test_the_method_that_the_first_release_shows_as_an_extension():
    @dataclass(frozen=True)
    class FixedStep(Method):
        name = "fixed-step"
        step: float = 0.2

        def _obstacle(self, problem):
            return needs_separable(problem)

        def _iterate(self, problem, settings):
            space, point = problem.space, problem.first
            while True:
                yield problem.measure(point)
                z = point.x.array_r - self.step * space.slope(point.gradient)
                point = problem.evaluate(space.vector(problem.separable.prox(z, self.step)))

    lasso = sc.ArrayProblem(sc.LeastSquares(np.diag([1.0, 2.0]), [3.0, 0.1]), penalty=sc.L1(1))
    assert np.allclose(sc.solve(lasso, FixedStep()).x, [2, 0])
    lasso.penalty = sc.Bridge(1, 0.5)
    with pytest.raises(sc.SparseControlError, match="'fixed-step' takes no concave penalty"):
        sc.solve(lasso, FixedStep())
