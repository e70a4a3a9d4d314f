import copy
import json
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT

from sparsecontrol import SparseControlError
from sparsecontrol.study.study import parse_study

FILE = Path("folder/study.toml")
BASE = "mesh.unit_square = 4\ntarget.value = 1\n"
DEMOS = sorted((ROOT / "demos").glob("*.toml"))


def test_the_studies_of_the_demos_and_the_manual_are_valid():
    pages = [(ROOT / "docs" / name).read_text() for name in ("study-file.md", "tutorial.md")]
    blocks = re.findall(r"```toml\n(.*?)```", "".join(pages), re.DOTALL)
    texts = [block for block in blocks if "[mesh]" in block] + [demo.read_text() for demo in DEMOS]
    assert len(texts) > len(DEMOS) > 3
    for text in texts:
        study = parse_study(text, FILE)
        assert study.penalties or study.devices or study.placement["actuators"]


def test_a_study_as_people_type_it():
    study = parse_study(
        "[Mesh]\nFile = “..\\tanks\\new.msh”\n"
        '[PDE]\nType = "Diffusion"\nConductivity = "2^3"\n'
        '[Boundary]\non = 1\ndirichlet = 0\n[target]\nvalue = "X"\n'
        '[control]\nbounds = [−1, "inf"]\n[penalty]\ntype = "Group-L1"\nrelative-weight = "1/4"\n'
        '[solver]\nmethod = "reduced_oesom"\nmax_iterations = 1e3\n',
        FILE,
    )
    assert study.mesh.source == Path("folder/../tanks/new.msh")
    assert study.equation.conductivity.expressions[0].constant == 8
    assert study.control.bounds == (-1, None)
    assert study.penalties[0].penalty.weight == 0.25
    assert (study.solver["method"], study.solver["max_iterations"]) == ("reduced-oesom", 1000)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("pde.conductivty = 1", "[pde] conductivty: there is no such key. Did you mean 'conduct"),
        ("[penality]", "Did you mean 'penalty'"),
        ("pde.type = 'difusion'", "Did you mean 'diffusion'"),
        ("pde.young = 1", "no such key for type 'diffusion'"),
        ("pde.type = 'heat'", "[pde] end_time: it is missing"),
        ("pde.source = 'sin(x'", "[pde] source: in the expression"),
        ("pde.source = nan", "[pde] source: expected a finite number"),
        ("pde.nonlinear_reaction = 'y^3'", "y is a coordinate"),
        ("pde.velocity = 1", "one entry a direction"),
        ("penalty.weight = -1", "[penalty] weight: it is -1"),
        ("penalty.weight = true", "expected a number"),
        ("penalty = {weight = 1, relative_weight = 1}", "excludes weight"),
        ("penalty = {weight = 1, q = 0.5}", "for type 'l1'"),
        ("penalty = {type = 'bridge', weight = 1, q = 2}", "[penalty]: "),
        ("control.bounds = [3, -3]", "[control] bounds: [3, -3] is crossed"),
        ("control = {l2 = 1, L2 = 2}", "given twice"),
        ("control = {element = 'DG0', h1 = 1}", "continuous control"),
        ("mesh.file = 'a.msh'", "excludes file"),
        ("mesh.refine = 1.5", "whole number"),
        ("boundary = [{on = 1, flux = 1}]", "singular"),
        ("boundary = [{on = 1, dirichlet = 0}, {on = 2}]", "[[boundary]] 2: give one of"),
        ("boundary = [{on = 1, robin = 5}]", "coefficient = 10"),
        ("format_version = 2\nnews = 1", "Upgrade"),
        ("solver.petsc_options.pc_type = 'python'", "run code"),
        ("solver.petsc_options.ksp_monitor = 'ascii:notes.txt'", "use files"),
        ("control.l2 = 0,5", "line 3, 'control.l2 = 0,5', is not valid TOML"),
        ("control.region = heaters", "in quotes"),
        ("pde.source = { Kühler = 1 }", "Quote such a key"),
        ("title = " + "[" * 50_000, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        ("mesh.refine = " + "9" * 5000, "not valid TOML"),
        ("mesh.refine = 0x" + "f" * 5000, "too large"),
    ],
    ids=lambda value: value[:30],
)
def test_mistake(text, said):
    with pytest.raises(SparseControlError) as caught:
        parse_study(BASE + text, FILE)
    assert said in str(caught.value)
    assert len(str(caught.value)) < 500


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


KEYS = re.findall(r"`(\w+)`", (ROOT / "docs/study-file.md").read_text())
VALUES = st.recursive(
    st.one_of(
        st.booleans(),
        st.integers(),
        st.floats(),
        st.text(max_size=5),
        st.sampled_from([*KEYS, "free", "1/0", "x", 10**400]),
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2)
    ),
    max_leaves=4,
)


def accepted_or_explained(text):
    try:
        study = parse_study(text, FILE)
    except SparseControlError as error:
        assert 20 < len(str(error)) < 1000
    else:
        json.dumps(study.document)  # It goes into the summary.


@settings(max_examples=300)
@given(st.sampled_from([tomllib.loads(demo.read_text()) for demo in DEMOS]), st.data())
def test_any_value_anywhere_gives_a_study_or_a_message(document, data):
    document = copy.deepcopy(document)
    tables = [
        document,
        *document.values(),
    ]
    tables += [table for key in ("boundary", "case", "device") for table in document.get(key, [])]
    table = data.draw(st.sampled_from([table for table in tables if isinstance(table, dict)]))
    table[data.draw(st.sampled_from(list(table)) | st.sampled_from(KEYS))] = data.draw(VALUES)
    accepted_or_explained("\n".join(f"{key} = {toml(item)}" for key, item in document.items()))


@settings(max_examples=200)
@given(st.sampled_from(DEMOS), st.integers(0, 3000), st.integers(0, 9), st.text(max_size=3))
def test_any_slip_of_the_keyboard_gives_a_study_or_a_message(demo, place, length, typed):
    text = re.sub(r"\s*#.*", "", demo.read_text())
    place %= len(text)
    accepted_or_explained(text[:place] + typed + text[place + length :])
