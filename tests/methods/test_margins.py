import numpy as np
import pytest
from scipy import stats

import tiltmc
from problems import PROBLEMS, tail
from support import assert_matches, codes, event, expression, gaussian, solve


def inputs(dist, count, **keys):
    return {"type": "random-vector", "inputs": [{"dist": dist, "count": count, **keys}]}


def chosen(result):
    return result.diagnostics["choice"].split("`")[1]


@pytest.mark.parametrize(
    ("when", "sizes"),
    [
        ("max(x) > 1", [1] * 4),
        ("2 > -3 * min(x) + 1", [4]),
        ("not (x[0] <= 1 and x[1] <= 1)", [1, 1]),
        ("max(abs(x[:2] - [0, 1])) >= 1", [1] * 4),
        ("max(x[:2]**2) > 1", [1] * 4),
        ("exp(max(x[:2]) - min(x[2:])) / 2 > 1", [1] * 4),
        ("0 < x[0] < 1 or (x[1] > 0 and (x[2] > 0 or x[3] == 1))", [2, 2, 3]),
        ("max(x[0], 0) > 0 and min(x[1:] > 0)", None),
    ],
)
def test_an_expression_holds_just_where_one_of_its_ways_does(when, sizes):
    formula = tiltmc.Formula(when, {"x": (4,)}, condition=True)
    x = (
        np.random.default_rng(1).integers(-2, 3, (4, 2000)).astype(float)
    )  # whole numbers, so that sides are often equal
    values, ways = formula.margins(lambda _: x, 2000)
    assert sizes is None or [len(way) for way in ways] == sizes
    assert np.array_equal(
        np.any([(values[:, way] > 0).all(axis=1) for way in ways], axis=0), formula(lambda _: x, 2000)
    )


@pytest.mark.parametrize("when", ["sum(x) > 1", "sin(max(x)) > 0", "min(abs(x)) > 1"])
def test_an_expression_with_one_margin_or_too_many_ways_shows_none(when):
    assert tiltmc.Formula(when, {"x": (20,)}).margins(lambda _: np.zeros((20, 1)), 1) is None


@pytest.mark.parametrize(
    ("model", "payoff", "value"),
    [
        *(PROBLEMS[name][1:] for name in ("any-of-30", "all-of-6", "any-of-40-loads", "all-of-40-loads", "cut-sets")),
        (inputs("poisson", 15, mu=2), event("min(x) > 2"), stats.poisson.sf(2, 2) ** 15),
        (gaussian(3), event("abs(x[0] - 1) < 1e-4 and x[2] > 4"), (tail(1 - 1e-4) - tail(1 + 1e-4)) * tail(4)),
        (gaussian(5), event("min(abs(x)) > 2"), (2 * tail(2)) ** 5),
        (gaussian(3), event("x[0] > 4 or (x[1] > 4 and x[1] < 3) or 0 * x[2] > 1"), tail(4)),
        (gaussian(9), tiltmc.Event(lambda x: (5 - x) * np.geomspace(1e-6, 1e6, 9)), 1 - (1 - tail(5)) ** 9),
        (gaussian(9), tiltmc.Event(lambda x: 1 - x, ways="all"), tail(1) ** 9),
        (gaussian(3), tiltmc.Event(lambda x: [3, 3, 4.5] - x, [[0, 1], [2]]), 1 - (1 - tail(3) ** 2) * (1 - tail(4.5))),
    ],
)
def test_unions_and_corners_take_few_evaluations(model, payoff, value):
    result = solve(model, payoff, rel_tol=0.02)
    assert_matches(result, value, 0.01)
    assert (chosen(result), result.evaluations < 30_000) == ("margins", True)


@pytest.mark.parametrize(
    ("name", "margin"),
    [
        ("any-of-30", lambda x: 5 - x.max(axis=1)),
        ("all-of-6", lambda x: 1.5 - x.min(axis=1)),
        ("any-of-40-loads", lambda x: 16 - x.max(axis=1)),
    ],
)
def test_the_sides_of_a_union_or_a_corner_are_found_in_one_score(name, margin):
    result = solve(PROBLEMS[name].model, tiltmc.Event(margin), rel_tol=0.02)
    assert_matches(result, PROBLEMS[name].value, 0.01)
    assert (chosen(result), result.evaluations < 200_000) == ("facets", True)


def test_a_corner_that_would_cut_off_points_that_pay_is_not_proposed():
    payoff = tiltmc.Event(lambda x: np.maximum(-x[:, 2:].min(axis=1), 1.5 - x[:, :2].max(axis=1)))
    result = solve(gaussian(16), payoff, strategy="facets")
    assert not result.reliable


def test_the_quantile_of_a_maximum_gains_from_its_margins():
    estimator, law = {"type": "quantile", "level": 1 - 1e-6}, stats.gumbel_r(np.log(25))
    result = solve(inputs("gumbel_r", 25), expression("max(x)"), estimator=estimator, rel_tol=0.002)
    assert_matches(result, law.isf(1e-6), 0.001)
    assert result.evaluations < 100_000


def test_a_margin_with_two_sides_is_not_taken_for_a_plane():
    """A law beyond the planes would see one of two corners, and no search of the whole event meets the other."""
    payoff = tiltmc.Event(lambda x: np.column_stack([2 - np.abs(x[:, 0]), -x[:, 1:]]), ways="all")
    assert not solve(gaussian(21), payoff, strategy="margins").reliable


def test_the_chosen_half_spaces_can_be_named():
    _, model, payoff, value = PROBLEMS["cut-sets"]
    assert_matches(solve(model, payoff, measure=solve(model, payoff).measure), value, 0.005)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"normals": [[1, 0, 0]]}, "normals"),
        ({"normals": [[0, 0]]}, "normals"),
        ({"levels": [1, 2]}, "levels"),
        ({"ways": [[1]]}, "ways"),
        ({"ways": [[]]}, "ways"),
    ],
)
def test_bad_half_spaces_are_refused(keys, key):
    with pytest.raises(tiltmc.JobError, match=f"measure.{key}"):
        solve(gaussian(2), event("x[0] > 1"), measure={"type": "half-spaces", "normals": [[1, 0]], "levels": 1} | keys)


def test_bad_ways_of_an_event_are_refused():
    with pytest.raises(tiltmc.JobError, match="'any', 'all', or lists"):
        tiltmc.Event(abs, ways="series")
    with pytest.raises(tiltmc.RunError, match="column 2, but the event has 2 margins"):
        solve(gaussian(2), tiltmc.Event(abs, ways=[[0, 2]]))


TURN = stats.ortho_group.rvs(4, random_state=1)


@pytest.mark.parametrize(
    ("model", "payoff", "value"),
    [
        PROBLEMS["double-cone"][1:],
        PROBLEMS["cone"][1:],
        (gaussian(3), event("sum((x - [3, -2, 2])**2) < 1e-5"), stats.ncx2.cdf(1e-5, 3, 17)),
        (gaussian(60), event("mean(x[:20]**2) / mean(x[20:]**2) < 0.1"), stats.f.cdf(0.1, 20, 40)),
        (
            gaussian(4),
            tiltmc.Event(lambda x: 1e5 - (x @ TURN[0]) ** 2 / ((x @ TURN[1:].T) ** 2).mean(axis=1)),
            stats.f.sf(1e5, 1, 3),
        ),
        (gaussian(4), event("abs(x[0] / x[1]) > 1e6 or x[2]**2 / x[3]**2 > 1e12"), 4 * stats.cauchy.sf(1e6)),
    ],
)
def test_thin_regions_take_few_evaluations(model, payoff, value):
    result = solve(model, payoff, rel_tol=0.1)
    assert_matches(result, value, 0.05)
    assert result.evaluations < 250_000


def test_a_lesser_thin_region_is_not_lost_while_the_spreads_shrink():
    """The second slab holds a twentieth of the value. No one normal law suits both, so none may be proposed."""
    payoff = tiltmc.Event(lambda x: np.minimum(abs(x[:, 0]), 20 * abs(x[:, 1])) - 1e-6)
    for seed in range(10):
        assert not solve(gaussian(4), payoff, strategy="spreads", rel_tol=0.05, seed=seed).reliable


def test_splitting_that_cannot_move_its_particles_is_flagged():
    result = solve(*PROBLEMS["double-cone"][1:3], estimator="splitting", max_evaluations=200_000)
    assert "stuck-moves" in codes(result)
