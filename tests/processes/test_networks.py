"""Equations, rates that vary, events, curves, cycles and sensitivities, against closed forms and linear algebra."""

import csv
import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import tiltmc
from networks import network
from support import assert_matches, codes, command, event, expression, solve
from tiltmc._config.registry import catalog
from tiltmc._results.page import page

PUMPS = np.array([[-3e-4, 3e-4, 0, 0], [0.1, -0.1002, 2e-4, 0], [0, 0.1, -0.1001, 1e-4], [0, 0, 0, 0]])


def equations(species, *reactions, **keys):
    return {"type": "reaction-network", "species": species, "reactions": list(reactions), **keys}


def parts(fail, start=0, **keys):
    """Three parts, each with a repairer of its own. `n` are down."""
    moves = [({"n": 1}, "fail * (3 - n)"), ({"n": -1}, "repair * n")]
    return network({"n": start}, moves, constants={"fail": fail, "repair": 1.0}, **keys)


def generator(fail, repair=1.0):
    rates = np.diag(fail * np.array([3, 2, 1]), 1) + np.diag(repair * np.array([1, 2, 0]), -1)
    return rates - np.diag(rates.sum(axis=1))


def mean_time(fail, repair=1.0, start=0):
    """The times to climb each step of a birth and death chain, which need no subtraction."""
    climbs = [1 / (3 * fail)]
    for down in (1, 2):
        climbs.append((1 + down * repair * climbs[-1]) / ((3 - down) * fail))
    return sum(climbs[start:])


def slope(function, at):
    return (function(at * 1.0001) - function(at * 0.9999)) / (2e-4 * at)


def assert_figure(figure, value, within):
    assert abs(figure["value"] - value) <= 4.5 * figure["stderr"] + 1e-12 * abs(value)
    assert figure["stderr"] <= within * abs(value)


@pytest.mark.parametrize(("counting", "rates"), [("ordered", [2 * 20 * 3, 7]), ("combinations", [2 * 10 * 3, 7])])
def test_an_equation_gives_the_law_of_mass_action(counting, rates):
    keys = equations({"A": 5, "B": 3, "C": 1}, {"equation": "A + B + A <-> C", "k": ["k", 7]}, counting=counting)
    model = tiltmc._config.job.make_component("model", keys | {"constants": {"k": 2}})
    assert model.options(model.at_start())[0].ravel().tolist() == rates
    assert model.changes.T.tolist() == [[-2, -1, 1], [2, 1, -1]]


@pytest.mark.parametrize(
    ("reaction", "keys", "message"),
    [
        ({"equation": "2 A -> 0", "k": 1}, {}, "model.counting: is required"),
        ({"equation": "A -> Z", "k": 1}, {}, r"reactions\[0\].equation: unknown species 'Z'"),
        ({"equation": "A => 0", "k": 1}, {}, "one arrow"),
        ({"equation": "A -> ", "k": 1}, {}, "`0` for an empty side"),
        ({"equation": "1.5 A -> 0", "k": 1}, {}, "cannot read"),
        ({"equation": "A <-> 0", "k": 1}, {}, r"\[forward, back\]"),
        ({"equation": "A -> 0", "k": [1, 2]}, {}, "not be a list"),
        ({"equation": "A -> 0", "k": "A"}, {}, "only constants and `t`"),
        ({"equation": "A -> 0"}, {}, "rate: missing"),
        ({"change": {"A": 1}, "k": 1}, {}, "goes with an `equation`"),
        ({"equation": "0 -> A", "k": "1 / abs(t - 0.3)"}, {}, r"reactions\[0\].k: has no finite bound near t = 0.3"),
        ({"equation": "0 -> A", "k": "gamma(t + 1)"}, {}, "no bound is known for gamma"),
        ({"equation": "0 -> A", "k": "0.5 - t"}, {}, "must be 0 or more"),
        ({"equation": "0 -> A", "k": 1}, {"events": [{"do": "A = 0"}]}, "either `at` or `when`"),
        ({"equation": "0 -> A", "k": 1}, {"events": [{"when": "t > 1", "do": "A = 0"}]}, "use `at`"),
        (
            {"equation": "0 -> A", "k": 1},
            {"events": [{"at": 1, "do": "a = 0"}]},
            r"events\[0\].do: 'a' is set but never",
        ),
        ({"equation": "0 -> A", "k": 1}, {"events": [{"at": 1, "do": "pay(A)"}]}, "belongs to a contract"),
        ({"equation": "0 -> A", "k": 1}, {"events": [{"at": 0, "do": "A = 0.5"}]}, "whole number"),
    ],
)
def test_bad_reactions_and_events_are_refused(reaction, keys, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(equations({"A": 1}, reaction, horizon=1, **keys), expression("A"))


@pytest.mark.parametrize(
    "text",
    [
        *("sin(3 * t) * cos(t) - t", "tan(t / 4) + (t - 2)**2", "(t - 2)**3 / (1 + n * t)", "(t - 1)**5 + (t - 2)**6"),
        *(
            "t % 1.5 + t // 0.7",
            "(1 < t % 2 <= 1.5) * n",
            "2 if t > 1 and not t >= 3 else -t",
            "exp(-((t - 2) / 0.1)**2)",
        ),
        *("sqrt(t) + log(t + 1) + abs(t - 2)", "max(t, 2) - min([t, n, 1])", "t**t + 2**-t + cosh(t - 1)"),
        *(
            "(floor(t) == 2) - (ceil(t) != 3)",
            "1 / (t - 2) + (t - 3)**-2 + (t - 1)**-1",
            "erfc(t) + acos(t / 9) + 5 % (t + 1)",
        ),
    ],
)
def test_interval_arithmetic_encloses_every_value_and_closes_in(text):
    formula, random = tiltmc.Formula(text, {"t": (), "n": ()}), np.random.default_rng(1)
    starts, widths = random.uniform(0, 4, 4000), 10 ** random.uniform(-9, 0.3, 4000)
    low, high = (one({"t": starts, "end": starts + widths, "n": 2.0}.get, 4000) for one in formula.bounds("t", "end"))
    for share in np.linspace(0, 1, 33):
        values = formula({"t": starts + share * widths, "n": 2.0}.get, 4000)
        assert ((low - 1e-9 <= values) & (values <= high + 1e-9)).all()
    assert "5 %" in text or np.median((high - low)[widths < 1e-6]) < 1e-4


def test_thinning_finds_a_pulse_that_a_grid_would_miss_and_goes_on_from_a_rate_of_0():
    model = network({"n": 0}, [({"n": 1}, "size * exp(-((t - 0.7) / 1e-4)**2) + (t % 1 > 0.9)")], horizon=2)
    result = solve(
        model | {"constants": {"size": 1e4}}, event("n >= 12"), samples=2048, sensitivities=["model.constants.size"]
    )
    mean = math.sqrt(math.pi) + 0.2
    assert_matches(result, stats.poisson.sf(11, mean), 0.01)
    assert_figure(
        result.sensitivities["model.constants.size"], stats.poisson.pmf(11, mean) * math.sqrt(math.pi) / 1e4, 0.02
    )


def test_a_rare_event_is_tilted_across_timed_events():
    model = parts(0.01, horizon=3, events=[{"at": [1, 2], "do": "n = 0"}])
    assert_matches(solve(model, {"type": "hit", "target": "n == 3"}), 1 - (1 - expm(generator(0.01))[0, 3]) ** 3, 0.01)


def test_events_run_in_order_set_each_other_off_and_come_before_the_payoff():
    events = [
        {"when": "a >= 10", "do": "b += 1"},
        {"at": {"count": 2}, "do": "a += 3"},
        {"at": 2, "do": "if a > 5: a *= 2\nelse: a = 0"},
        {"when": "b == 0", "do": "a = 99"},
    ]
    model = network({"a": 0, "b": 0, "c": 0}, [({"c": 1}, 1)], horizon=2, events=events)
    result = solve(model, expression("100 * a + b", times=[0, 1, 1.5, 2]), estimator="crude", samples=64)
    assert [point["value"] for point in result.curve] == [0, 300, 300, 1201]
    assert "late-event" in codes(solve(model | {"horizon": 1}, expression("a"), estimator="crude", samples=64))


def test_a_payoff_never_sees_a_state_that_an_event_undoes():
    model = network({"n": 0}, [({"n": 1}, 1)], horizon=4, events=[{"when": "n == 3", "do": "n = 0"}])
    assert_matches(solve(model, event("n == 2")), stats.poisson.pmf(np.arange(2, 60, 3), 4).sum(), 0.01)
    assert solve(model, {"type": "hit", "target": "n == 3"}, estimator="crude", samples=512).value == 0


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([{"when": "n == 1", "do": "n -= 2"}], r"events\[0\] set n to -1"),
        ([{"when": "n == 1", "do": "n = 2"}, {"when": "n == 2", "do": "n = 1"}], "without end"),
    ],
)
def test_an_event_that_goes_wrong_on_the_way_is_named(events, message):
    with pytest.raises(tiltmc.RunError, match=message):
        solve(network({"n": 0}, [({"n": 1}, 1)], horizon=4, events=events), expression("n"))


def test_a_timed_event_is_waited_for_with_no_horizon():
    model = network({"n": 0, "done": 0}, [({"n": -1, "done": 1}, "n")], events=[{"at": 5, "do": "n = 1"}])
    assert_matches(solve(model, {"type": "accumulate", "stop": "done"}), 6, 0.01)


def test_failing_before_it_is_whole_again_needs_no_helper():
    result = solve(parts(1e-4), {"type": "hit", "target": "n == 3", "back_to": "n == 0"})
    up, top = 2e-4 / (1 + 2e-4), 1e-4 / (2 + 1e-4)
    assert_matches(result, up * top / (1 - up * (1 - top)), 0.01)


@pytest.mark.parametrize(("fail", "start"), [(1e-2, 0), (1e-7, 0), (1e-4, 2)])
def test_a_mean_time_to_failure_costs_the_same_however_long_it_is(fail, start):
    result = solve(parts(fail, start), {"type": "accumulate", "stop": "n == 3"}, sensitivities=["model.constants.fail"])
    assert_matches(result, mean_time(fail, start=start), 0.01)
    assert_figure(result.sensitivities["model.constants.fail"], slope(lambda f: mean_time(f, start=start), fail), 0.02)
    assert (result.diagnostics["renew_at"], result.evaluations < 60_000) == ({"n": 0}, True)


@pytest.mark.parametrize(
    "model", [{"type": "ctmc", "generator": PUMPS}, {"type": "markov-chain", "matrix": np.eye(4) + PUMPS / 1e3}]
)
def test_listed_chains_have_mean_times_too(model):
    exact = np.linalg.solve(-PUMPS[:3, :3], [1, 2, 3]) @ [0.5, 0.5, 0] * (1e3 if "matrix" in model else 1)
    assert_matches(
        solve(model | {"start": [0.5, 0.5, 0, 0]}, {"type": "accumulate", "rate": "1 + x", "stop": "x == 3"}),
        exact,
        0.01,
    )


def test_cycles_renew_where_paths_stay_or_where_they_are_told():
    epidemic = network({"I": 1}, [({"I": 1}, "2.5 * I * (40 - I) / 40"), ({"I": -1}, "I")])
    sizes = np.arange(1, 41)
    exact = (np.cumprod(np.append(1, 2.5 * (40 - sizes[:-1]) / 40)) / sizes).sum()
    for keys in ({}, {"renew_at": {"I": 20}}):
        result = solve(epidemic, {"type": "accumulate", "stop": "I == 0", **keys}, rel_tol=0.05)
        assert_matches(result, exact, 0.03)
        assert 20 <= result.diagnostics["renew_at"]["I"] <= (20 if keys else 29)


def steady(value, **keys):
    return {"type": "steady-state", "value": value, **keys}


def test_long_run_shares_and_means():
    down = 1e-4 / (1 + 1e-4)
    result = solve(parts(1e-4, 2), steady("n == 3"), sensitivities=["model.constants.repair"])
    assert_matches(result, down**3, 0.01)
    assert_figure(result.sensitivities["model.constants.repair"], -3 * down**3 / (1 + 1e-4), 0.02)
    assert_matches(solve(parts(1e-4), steady("n < 2")), 1 - 3 * down**2 + 2 * down**3, 1e-9)
    assert_matches(solve(parts(2.0), steady("n"), rel_tol=0.02), 2, 0.02)
    assert_matches(
        solve({"type": "markov-chain", "matrix": [[0.9, 0.1], [1, 0]], "start": 1}, steady("x")), 1 / 11, 0.01
    )


def test_a_rare_way_that_is_slow_to_repair_gets_its_share():
    rates = np.array([[-1e-3 - 1e-9, 1e-3, 1e-9], [1, -1, 0], [1e-6, 0, -1e-6]])
    assert_matches(
        solve({"type": "ctmc", "generator": rates, "start": 0}, steady("x > 0", renew_at=0)), 2e-3 / 1.002, 0.01
    )


def test_a_well_that_whole_paths_never_find_is_flagged_and_renewing_there_answers():
    """Most paths end at once. One in three million climbs to 8, and then stays above for some 1e12."""
    moves = [({"n": 1}, "(0.12 if n < 8 else 1e3) * (n < 12)"), ({"n": -1}, "n > 0")]
    ups = np.where(np.arange(1, 12) < 8, 0.12, 1e3)
    model, payoff = network({"n": 1}, moves), {"type": "accumulate", "stop": "n == 0"}
    assert not solve(model, payoff, rel_tol=0.05).reliable
    assert_matches(solve(model, payoff | {"renew_at": {"n": 12}}, rel_tol=0.05), np.cumprod([1, *ups]).sum(), 0.03)


def test_a_trap_that_no_cycle_meets_is_flagged():
    """Half the time is spent in state 2, which one cycle in a thousand million enters."""
    rates = np.array([[-1, 1, 0], [1, -1 - 1e-9, 1e-9], [0, 5e-10, -5e-10]])
    result = solve({"type": "ctmc", "generator": rates, "start": 0}, steady("x == 1"), rel_tol=0.05)
    assert not result.reliable or abs(result.value - 0.25) <= 4.5 * result.stderr


@pytest.mark.parametrize(
    "model",
    [
        {"type": "ctmc", "generator": PUMPS, "start": 0},
        {"type": "ctmc", "generator": [[-2, 1, 1], [0, 0, 0], [0, 0, 0]], "start": 0},
        network({"n": 0}, [({"n": 1}, 2), ({"n": -1}, "n > 0")]),
    ],
)
def test_a_chain_that_is_absorbed_or_drifts_away_has_no_steady_state(model):
    result = solve(model, steady("sum(x) == 1", max_steps=500))
    assert ("cut-short" in codes(result), result.reliable) == (True, False)


@pytest.mark.parametrize(
    ("model", "payoff", "keys", "message"),
    [
        (parts(0.1, horizon=1), steady("n"), {}, "leave the model's `horizon`"),
        (parts(0.1), steady("n > t"), {}, "payoff.value: cannot use the time"),
        (parts(0.1, events=[{"at": 1, "do": "n = 0"}]), steady("n"), {}, "no timed events"),
        (parts(0.1), steady("n", renew_at={"m": 0}), {}, "payoff.renew_at.m: must be a species"),
        (parts(0.1), steady("n"), {"estimator": "crude"}, "ratio over cycles"),
        (parts(0.1), {"type": "accumulate", "stop": "n == 3", "renew_at": {"n": 3}}, {}, "`stop` does not hold"),
        (
            parts(0.1),
            {"type": "hit", "target": "n == 3", "times": [1]},
            {},
            "payoff.times: needs a model with a `horizon`",
        ),
        (parts(0.1, horizon=1), event("n == 3") | {"times": [2]}, {}, "payoff.times: the time 2 is after the horizon"),
    ],
)
def test_questions_that_have_no_answer_are_refused(model, payoff, keys, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, payoff, **keys)


def test_each_point_of_a_curve_meets_the_tolerance_and_the_last_is_the_value():
    payoff, times = {"type": "hit", "target": "n == 3"}, [0.01, 1, 50]
    result = solve(parts(1e-3, horizon=100), payoff | {"times": times}, sensitivities=["model.constants.repair"])
    assert ([point["time"] for point in result.curve], result.value) == (times, result.curve[-1]["value"])
    for point in result.curve:
        assert_figure(point, expm(generator(1e-3) * point["time"])[0, 3], 0.0052)
    exact = slope(lambda repair: expm(generator(1e-3, repair) * 50)[0, 3], 1.0)
    assert_figure(result.sensitivities["model.constants.repair"], exact, 0.03)
    assert "at t = 0.01" in page(result)
    assert result.plot().axes[0].get_yscale() == "log"


def test_a_curve_of_means_shares_its_paths_and_is_written_as_rows(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'seed = 1\nrel_tol = 0.02\npayoff = {type = "expression", value = "n", times = {count = 20}}\n[model]\n'
        'type = "reaction-network"\nspecies = {n = 0}\nhorizon = 10\nreactions = [{equation = "0 <-> n", k = [9, 1]}]\n'
    )
    assert command("run", job, "--output", tmp_path / "curve.csv").exit_code == 0
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == list(np.arange(1, 21) / 2)
    for row in rows:
        assert_figure(
            {name: float(row[name]) for name in ("value", "stderr")}, -9 * math.expm1(-float(row["time"])), 0.0103
        )
    assert int(rows[-1]["evaluations"]) < 20_000


def test_a_point_in_doubt_or_short_of_its_budget_tells_on_the_whole_curve():
    model = network({"n": 0}, [({"n": 1}, "t > 1")], horizon=2)
    result = solve(model, event("n > 0") | {"times": [0.5, 2]}, estimator="crude", max_evaluations=40_000, rel_tol=0.05)
    assert (result.reliable, result.status, result.evaluations <= 40_000) == (False, "budget", True)
    assert any(warning["message"].startswith("At t = 0.5") for warning in result.warnings)


def test_other_models_with_a_horizon_have_curves_too():
    claims = {"type": "compound-poisson", "intensity": 2, "size": {"dist": "expon"}, "horizon": 3}
    for point in solve(claims, expression("x", times=[1, 3]), rel_tol=0.03).curve:
        assert_figure(point, 2 * point["time"], 0.02)


def test_sensitivities_to_rate_constants_under_the_models_own_law():
    model = equations({"n": 0}, {"equation": "0 <-> n", "k": [50, 1]}, horizon=2)
    figure = solve(model, expression("n"), sensitivities=["model.reactions[0].k"]).sensitivities["model.reactions[0].k"]
    for at, exact in enumerate([-math.expm1(-2), 50 * (3 * math.exp(-2) - 1)]):
        assert_figure({name: figure[name][at] for name in figure}, exact, 0.04)


def test_a_sensitivity_to_a_move_that_was_never_drawn_says_how_little_is_known():
    model = network({"n": 0}, [({"n": 1}, 5), ({"n": 1}, "rare")], horizon=1, constants={"rare": 1e-9})
    figure = solve(model, expression("n"), sensitivities=["model.constants.rare"]).sensitivities["model.constants.rare"]
    assert figure["interval"][0] < 1 < figure["interval"][1]


@pytest.mark.parametrize(
    ("rate", "keys", "message"),
    [
        ("n < c", {}, "where a rate jumps"),
        ("t < c", {}, "where a rate jumps"),
        ("c - n", {}, "is 0 or has a corner"),
        ("1 + min(n, c)", {}, "is 0 or has a corner"),
        ("c - 2", {}, "where a rate is 0"),
        ("1", {"events": [{"when": "n > c", "do": "n = 0"}]}, "sets an event"),
        ("1", {"events": [{"at": 1, "do": "n = c"}]}, "sets an event"),
    ],
)
def test_a_key_that_does_more_than_scale_rates_has_no_sensitivity(rate, keys, message):
    model = network({"n": 0}, [({"n": 1}, rate)], horizon=3, constants={"c": 2}, **keys)
    with pytest.raises(tiltmc.JobError, match=f"sensitivities: .*{message}"):
        solve(model, expression("n"), sensitivities=["model.constants.c"])


_EVENTS = [{"at": [0.5, 2], "do": "n = floor(n / 2)"}, {"when": "m >= 2", "do": "m = 0; n += 1"}]
_BUSY = network(
    {"n": 0, "m": 0}, [({"m": 1}, "fail * (1 + cos(t)) / (1 + n * t)"), ({"n": -1}, "n")], constants={"fail": 2}
)
TWINS = {
    "thinning and events": (_BUSY | {"horizon": 2, "events": _EVENTS}, event("n >= 2")),
    "cycles": (parts(1e-3, 1), {"type": "accumulate", "stop": "n == 3", "renew_at": {"n": 0}}),
    "the long run": (parts(1e-3), steady("n == 3", renew_at={"n": 0})),
}


@pytest.mark.parametrize("name", TWINS)
def test_the_compiled_loop_draws_the_paths_and_scores_of_the_walk(name, monkeypatch):
    keys = {"samples": 512, "sensitivities": ["model.constants.fail"]}
    if "horizon" in TWINS[name][0]:
        keys |= {
            "measure": {"type": "value-function", "max_states": 64},
            "estimator": {"type": "two-stage", "search": False},
        }
    walked, advance = [], tiltmc.Walk.move
    monkeypatch.setattr("tiltmc._engine.blocks._NUMBERS_WORTH_COMPILING", 0)
    monkeypatch.setattr("tiltmc_methods.selection.choice.needs_balance", lambda *_: False)
    monkeypatch.setattr("tiltmc.Walk.move", lambda *given: (walked.append(1), advance(*given)))
    compiled = solve(*TWINS[name], **keys)
    assert not walked
    monkeypatch.setattr(catalog(), "kernels", {})
    twin = solve(*TWINS[name], **keys)
    figures = [[one.value, one.stderr, one.sensitivities["model.constants.fail"]["value"]] for one in (compiled, twin)]
    assert (figures[0], bool(walked)) == (pytest.approx(figures[1], rel=1e-6, abs=0), True)
