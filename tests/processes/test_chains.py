import json

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import tiltmc
from networks import NETWORKS, exact, network
from references import hitting
from support import assert_matches, codes, event, expression, solve

STATES = np.arange(7)
QUEUE = network({"n": 1}, [({"n": 1}, 0.3), ({"n": -1}, "0.7 * (n > 0)")])
COIN = {"type": "markov-chain", "matrix": [[0.5, 0.5], [0.5, 0.5]], "start": 0}
each_optimizer = pytest.mark.parametrize("optimizer", ["cross-entropy", "saa-newton", "truncated-sa"])
each_chain = pytest.mark.parametrize("seed", range(3))


def hit(target, stop=None, **keys):
    return {"type": "hit", "target": target, "stop": stop, **keys}


def overflow(level):
    return (7 / 3 - 1) / ((7 / 3) ** level - 1)


def random_rates(seed):
    """Moves up get rarer with their length, so that the top state is a rare one."""
    rng, rise = np.random.default_rng(seed), STATES - STATES[:, None]
    rates = (
        rng.uniform(0.2, 1, (7, 7))
        * np.where(rise > 0, 0.15 ** np.abs(rise), 1)
        * ((rng.random((7, 7)) < 0.6) | (abs(rise) == 1))
    )
    return rates, np.append(rng.dirichlet(np.ones(3)), np.zeros(4))


@each_optimizer
@each_chain
def test_random_chains_match_a_linear_solve_and_a_power(seed, optimizer):
    rates, start = random_rates(seed)
    matrix = rates / rates.sum(axis=1, keepdims=True)
    model, job = (
        {"type": "markov-chain", "matrix": matrix, "start": start},
        {"optimizer": optimizer, "estimator": "two-stage", "samples": 8192},
    )
    assert_matches(
        solve(model, hit("x == 6", "x == 0"), **job),
        start @ hitting(matrix - np.eye(7), STATES == 6, STATES == 0),
        0.03,
    )
    assert_matches(
        solve(model | {"steps": 5}, event("x == 6"), **job), (start @ np.linalg.matrix_power(matrix, 5))[6], 0.03
    )


@each_optimizer
@each_chain
def test_random_generators_match_a_linear_solve_and_an_exponential(seed, optimizer):
    rates, start = random_rates(seed)
    generator = rates - np.diag(rates.sum(axis=1))
    model, job = (
        {"type": "ctmc", "generator": generator, "start": start},
        {"optimizer": optimizer, "estimator": "two-stage", "samples": 8192},
    )
    assert_matches(
        solve(model, hit("x == 6", "x == 0"), **job), start @ hitting(generator, STATES == 6, STATES == 0), 0.03
    )
    assert_matches(
        solve(model | {"horizon": 2}, hit("x == 6"), **job), start @ hitting(generator, STATES == 6, horizon=2), 0.03
    )
    assert_matches(solve(model | {"horizon": 2}, event("x == 6"), **job), (start @ linalg.expm(2 * generator))[6], 0.06)


@pytest.mark.parametrize("name", NETWORKS)
def test_other_kinds_of_network(name):
    assert_matches(solve(NETWORKS[name][0], hit(**NETWORKS[name][1]), rel_tol=0.03), exact(name), 0.02)


@pytest.mark.parametrize("seed", [20, 72, 75, 271])
def test_two_routes_are_drawn_at_all_times(seed):
    """At these seeds the climb ends on a tilt that hardly draws one route early, or either route late."""
    model, payoff = NETWORKS[name := "spares with a common cause"]
    assert_matches(solve(model, hit(**payoff), rel_tol=0.1, seed=seed, strategy="paths"), exact(name), 0.02)


def test_mean_times_and_rewards():
    rates, _ = random_rates(0)
    generator, matrix = rates - np.diag(rates.sum(axis=1)), rates / rates.sum(axis=1, keepdims=True)
    payoff = {"type": "accumulate", "rate": "x", "stop": "x == 0"}
    for model, moves in (
        ({"type": "ctmc", "generator": generator}, generator),
        ({"type": "markov-chain", "matrix": matrix}, matrix - np.eye(7)),
    ):
        assert_matches(solve(model | {"start": 5}, payoff), np.linalg.solve(-moves[1:, 1:], STATES[1:])[4], 0.01)
    births = network({"n": 0}, [({"n": 1}, 3)], horizon=2)
    assert_matches(solve(births, {"type": "accumulate", "rate": "n"}), 6, 0.01)
    assert_matches(solve(births, expression("n**2")), 42, 0.01)


def test_a_condition_on_the_time():
    assert_matches(
        solve(network({"n": 0}, [({"n": 1}, 1)]), hit("n == 5 and t < 1", "n == 5")), stats.gamma(5).cdf(1), 0.01
    )


def test_the_users_own_alternatives():
    swapped = {"type": "ctmc-rates", "rates": [0.7, "0.3 * (n > 0)"]}
    assert_matches(solve(QUEUE, hit("n == 20", "n == 0"), measure=swapped), overflow(20), 0.01)
    births = network({"n": 0}, [({"n": 1}, 2)], horizon=1)
    assert_matches(
        solve(births, event("n >= 12"), measure={"type": "ctmc-rates", "rates": [12]}), stats.poisson(2).sf(11), 0.01
    )
    model = {"type": "ctmc", "generator": [[-0.001, 0.001], [1, -1]], "start": [0.9999, 0.0001], "horizon": 1}
    measure = {"type": "ctmc-rates", "generator": [[-1, 1], [0.5, -0.5]], "start": [0.9, 0.1]}
    assert_matches(
        solve(model, event("x == 1"), measure=measure), (model["start"] @ linalg.expm(model["generator"]))[1], 0.01
    )
    heads = {"type": "markov-chain", "matrix": [[0.1, 0.9], [0.1, 0.9]]}
    assert_matches(solve(COIN | {"steps": 9}, hit("t == 9", "x == 0 and t > 0"), measure=heads), 2**-8, 0.01)


def test_a_chain_on_a_continuous_space():
    def kernel(drift):
        return {
            "sample": lambda x, rng: x + drift + rng.standard_normal(len(x)),
            "log_density": lambda x, y: stats.norm.logpdf(y - x - drift),
        }

    model = {"type": "transition-chain", "start": 0, "steps": 9, **kernel(0)}
    assert_matches(
        solve(model, event("x > 15"), measure={"type": "markov-chain", **kernel(15 / 9)}, rel_tol=0.03),
        stats.norm.sf(5),
        0.02,
    )
    assert_matches(solve(model, event("x > 3"), rel_tol=0.03), stats.norm.sf(1), 0.02)
    rising = {
        "sample": lambda x, rng: x + rng.exponential(size=len(x)),
        "log_density": lambda x, y: stats.expon.logpdf(y - x),
    }
    with pytest.raises(tiltmc.RunError, match="must allow all"):
        solve(model, event("x > 15"), measure={"type": "markov-chain", **rising})


def test_a_large_sparse_chain_whose_numbers_mean_nothing_and_its_recorded_job():
    size = 5000
    walk = sparse.diags_array(
        [np.full(size - 1, 0.7), np.r_[0.7, np.zeros(size - 2), 0.3], np.full(size - 1, 0.3)], offsets=[-1, 0, 1]
    )
    order = np.random.default_rng(1).permutation(size)
    place = np.argsort(order)
    model = {"type": "markov-chain", "matrix": sparse.csr_array(walk)[order][:, order], "start": place[1]}
    result = solve(model, hit(f"x == {place[30]}", f"x == {place[0]}"))
    assert_matches(result, overflow(30), 0.01)
    assert tiltmc.run(json.loads(json.dumps(result.job))).value == result.value


def test_named_states():
    model = COIN | {"states": ["up", "shut down"], "start": "up", "steps": 2}
    assert_matches(solve(model, hit("x == 'shut down' or x != up")), 0.75, 0.01)


def test_a_start_inside_the_target_gives_exactly_one():
    result = solve(QUEUE, hit("n >= 1", "n == 1"))
    assert (result.value, result.stderr, result.reliable) == (1, 0, True)


@pytest.mark.parametrize(
    ("model", "payoff", "code"),
    [
        ({"type": "markov-chain", "matrix": [[0, 1, 0], [1, 0, 0], [0, 0, 1]], "start": 0}, hit("x == 2"), "dead-end"),
        ({"type": "ctmc", "generator": [[-2, 1, 1], [0, 0, 0], [0, 0, 0]], "start": 0}, hit("x == 2"), "dead-end"),
        (network({"n": 0}, [({"n": -1}, "n")]), hit("n == 2"), "dead-end"),
        (network({"n": 0}, [({"n": 1}, "1 - n"), ({"n": -1}, "n")]), hit("n == 2", max_steps=500), "cut-short"),
        (COIN, {"type": "accumulate", "stop": "x == 2"}, "cut-short"),
    ],
)
def test_a_chain_that_reaches_neither_end_ends_and_says_so(model, payoff, code):
    assert code in codes(solve(model, payoff))


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (COIN | {"matrix": [[1, 0], [0.5, 0.4]]}, {}, "model.matrix: row 1 sums to 0.9"),
        (COIN | {"matrix": [[1, 0], [1.5, -0.5]]}, {}, "row 1 has the negative entry"),
        (COIN | {"start": 2}, {}, "model.start"),
        (COIN | {"start": [0.5, 0.6]}, {}, "model.start"),
        ({"type": "ctmc", "generator": [[-1, 1], [1, -2]], "start": 0}, {}, "model.generator: row 1 sums to -1"),
        (network({"n": 1}, [({"m": 1}, 1)]), {}, r"model.reactions\[0\].change.m: unknown species"),
        (network({"n": 1}, [({"n": 1}, 1), ({"n": 1}, -1)]), {}, r"reactions\[1\] has the rate -1"),
        (network({"n": 1}, [({"n": 1}, "t")]), {}, r"model.reactions\[0\].rate: may use the time `t` only if"),
        (COIN, {"measure": {"type": "markov-chain", "matrix": [[0.5, 0.5], [0, 1]]}}, "forbids the move from 1 to 0"),
        (COIN | {"start": [0.5, 0.5]}, {"measure": {"type": "markov-chain", "start": 0}}, "forbids the start in 1"),
        (QUEUE, {"measure": {"type": "ctmc-rates", "rates": [1, 0]}}, r"measure.rates: `rates\[1\]` is 0"),
        (QUEUE, {"measure": "mean-shift"}, "ctmc-rates"),
    ],
)
def test_bad_chains_are_refused(model, method, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, hit("sum(x) > 0.5 and t > 0"), **method)


@pytest.mark.parametrize(
    ("rate", "message"),
    [("1", r"reactions\[1\] took n below 0"), ("2 - n", r"reactions\[1\] has the rate -1 at n = 3")],
)
def test_a_fault_on_the_way_names_its_reaction(rate, message):
    reactions = [({"n": 1}, 1), ({"n": -1 if rate == "1" else 1}, rate)]
    with pytest.raises(tiltmc.RunError, match=message):
        solve(network({"n": 1}, reactions, horizon=9), expression("n"), estimator="crude", samples=8192)
