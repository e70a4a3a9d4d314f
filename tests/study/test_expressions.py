import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsecontrol import SparseControlError
from sparsecontrol.study.syntax.expressions import MAX_LENGTH, MAX_NESTING, parse

AT = {"x": 0.3, "y": -2.0, "z": 5.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sin(2*pi*x) * y", -2 * math.sin(0.6 * math.pi)),
        ("1 + 2*y^2", 9),
        ("-y**2", -4),
        ("2^3^2", 512),
        ("2^-1 * 4", 2),
        ("8/2/2 - 1 - 1", 0),
        ("SIN(Pi/2) * 1E1 + .5", 10.5),
        ("2×π − y²", 2 * math.pi - 4),
        ("1 - 2 + 4 - 8 - 16 + 32 - 64 + 128 - 256", -181),
        ("720 / 2 * 7 / 3 / 4 * 11 / 5 / 7 * 2", 132),
        ("0 < x < 0.2", 0),
        ("0 < x <= 0.3 and (y > 0 or z > 0)", 1),
        ("(x > 0) & (y > 0)", 0),
        ("where(y > 0, sqrt(y), max(x, z))", 5),
        ("log(e) + log10(100) + atan2(0, 1)", 3),
        (" 1 +\n\t2 ", 3),
    ],
)
def test_value(text, value):
    assert parse(text).evaluate(AT) == pytest.approx(value, abs=1e-14)


@pytest.mark.parametrize("text", ["1/0", "sqrt(y)", "9^9^9^9", "y^0.5", "sqrt(y) > 0"])
def test_an_undefined_value_is_not_finite(text):
    assert not np.isfinite(parse(text).evaluate(AT))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("__import__('os').system('true')", "'__import__' is not known"),
        ("x.real", "'.' has no meaning"),
        ("[x for x in y]", "missing before '['"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", "2*x"),
        ("0,5*x", "decimals with a point"),
        ("sin(0,5)", "decimals take a point"),
        ("(x", "brackets"),
        ("x +", "missing at the end"),
        ("t", "'t' is not known"),
        ("x+" * MAX_LENGTH + "x", "limit is 4,000"),
        ("(" * 1000 + "x" + ")" * 1000, f"limit of {MAX_NESTING}"),
        ("-" * 1000 + "x", "nesting"),
        ("x^" * 1000 + "x", "nesting"),
        ("0<(" * 40 + "x" + ")<1" * 40, "chains"),
    ],
    ids=lambda value: value[:20],
)
def test_mistake(text, said):
    with pytest.raises(SparseControlError) as caught:
        parse(text)
    assert said in str(caught.value)
    assert len(str(caught.value)) < 400


def test_the_limits_themselves_are_allowed():
    depth = MAX_NESTING - 1
    assert parse("abs(" * depth + "y" + ")" * depth).evaluate(AT) == 2
    assert parse("z+" * 1999 + "z").evaluate(AT) == 10_000


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "z", "x", "y"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
    ),
)


@settings(max_examples=200)
@given(ARITHMETIC)
def test_precedence_is_that_of_python(text):
    at = {name: np.float64(value) for name, value in AT.items()}
    with np.errstate(all="ignore"):
        expected = eval(text, {}, at)
    np.testing.assert_allclose(parse(text).evaluate(AT), expected, rtol=1e-12)


PIECES = [*"xy+-*/^(),.<>= 0e²٣'", "sin(", "where(", "min", "1e999", "and", "**", "\0"]


@settings(max_examples=300)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES)).map("".join)))
def test_any_text_gives_a_number_or_a_message(text):
    try:
        expression = parse(text)
    except SparseControlError as error:
        assert "in the expression" in str(error)
    else:
        assert np.asarray(expression.evaluate(AT)).dtype == float
