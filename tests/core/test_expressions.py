import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tiltmc import Formula, JobError
from tiltmc_processes import Condition, Gaussian

X = np.array([[0.5, -1.25, 2.0], [1.5, 0.0, -0.75], [-2.0, 3.0, 0.25], [0.0, 0.0, 1.0]])
PYTHON = {name: getattr(math, name) for name in ("sin", "atan", "floor", "tanh", "pi")} | {"mean": np.mean}


def run(text, x=X, **keys):
    return Formula(text, {"x": (x.shape[1],)}, **keys).scored({"x": x.T}.get, len(x))


def combine(inner):
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} < {}", "{} >= {}", "{} == {}", "{} and {}", "{} or {}", "min({}, {})"]
    forms += ["max({}, {})", "-{}", "not {}", "sin({})", "abs({})", "{} ** 2", "{} if {} else {}", "{} < {} <= {}"]
    return st.builds(lambda form, *parts: f"({form.format(*parts)})", st.sampled_from(forms), inner, inner, inner)


LEAVES = st.sampled_from(["x[0]", "x[1]", "x[-1]", "0", "2", "0.5", "pi", "sum(x)", "mean(x[1:])", "max(x[::2])"])


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.recursive(LEAVES, combine, max_leaves=12))
def test_agrees_with_plain_python(text):
    expected = [float(eval(text, {**PYTHON, "x": row.tolist()})) for row in X]
    assert run(text)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "margin"),
    [
        ("x[0] > 1", lambda x: x[0] - 1),
        ("x[0] <= 1 and x[1] > 0", lambda x: min(1 - x[0], x[1])),
        ("x[0] > 1 or not x[1] > 0", lambda x: max(x[0] - 1, -x[1])),
        ("1 < x[0] < 2", lambda x: min(x[0] - 1, 2 - x[0])),
        ("3 * max(x[2] - 1, 0)", lambda x: x[2] - 1),
        ("exp(x[1]) if x[0] > 1 else 0", lambda x: x[0] - 1),
        ("sum(x > 1)", lambda x: max(x) - 1),
    ],
)
def test_conditions_give_their_margins(text, margin):
    assert run(text)[1] == pytest.approx([margin(row) for row in X])


def test_nan_survives_a_comparison_but_not_a_branch_that_is_not_taken():
    assert np.isnan(run("log(x[0]) > 0")[0]).tolist() == [False, False, True, False]
    assert run("x[0] > 0 and log(x[0]) > 0")[0].tolist() == [0, 1, 0, 0]
    assert run("log(x[0]) if x[0] > 0 else 0")[0] == pytest.approx([math.log(0.5), math.log(1.5), 0, 0])


def test_constants_lists_and_long_sums():
    assert run("sum(w * x) + m[1, 0]", constants={"w": [1, 2, 3], "m": [[1, 2], [3, 4]]})[0] == pytest.approx(
        X @ [1, 2, 3] + 3
    )
    assert run("max([x[0], 1])")[0].tolist() == [1, 1.5, 1, 1]
    assert run(" + ".join(["x[0]"] * 500))[0] == pytest.approx(500 * X[:, 0])


def test_survives_pickling():
    formula = pickle.loads(pickle.dumps(Formula("sum(x) > 1", {"x": (3,)})))
    assert formula({"x": X.T}.get, len(X)).tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os")', "not allowed|unknown function"),
        ("x.__class__", "Attribute syntax is not allowed"),
        ("9**9**9**9", "too large"),
        ("(" * 10_000 + "1" + ")" * 10_000, "cannot read"),
        ("-" * 500 + "1", "nested"),
        ("1+" * 60_000 + "1", "characters"),
        ("[y for y in x]", "not allowed"),
        ("x[3]", "out of range"),
        ("x[0][0]", "too many indices"),
        ("x[2:1]", "empty"),
        ("x + x[1:]", "do not match"),
        ("x[0] ^ 2", r"\*\*"),
        ("sqr(x[0])", "Did you mean 'sqrt'"),
        ("y", "unknown name 'y'"),
        ("exp(1, 2)", "takes 1 argument"),
        ("x[0] = 1", "cannot read"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(JobError, match=message):
        run(text)


def test_a_word_that_only_python_reserves_is_a_name():
    constants = {"lambda": 2, "yield": 3, "in": 5, "a lambda": 7}
    assert Formula("lambda * (yield + 1) + in + 'a lambda'", {}, constants).constant == 20
    with pytest.raises(JobError, match="unknown name 'lambda'"):
        Formula("2 * lambda", {})
    with pytest.raises(JobError, match="`if` is reserved"):
        Formula("2 * if", {}, {"if": 1})


def test_a_flat_sum_may_be_as_long_as_the_text_allows():
    terms = "".join(("-7//2", "+1e-1*-x[0]", "-(2-x[0])")[at % 3] for at in range(3603))
    formula = Formula(f"2 * (1{terms}) if x[0] > 0 else -1", {"x": (1,)})
    assert formula(lambda _: np.array([[10.0, -1]]), 2).tolist() == [2 * (1 + 1201 * (-3 - 1 + 8)), -1]


def test_a_condition_with_a_reserved_name_keeps_its_branches():
    payoff = Condition("x[0] > lambda or x[1] > lambda", constants={"lambda": 3})
    assert len(payoff.branches(Gaussian(2))) == 2
