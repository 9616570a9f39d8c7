"""Networks of kinds that the tuning was not made on, with exact values from their listed states."""

from functools import cache

import numpy as np

from references import hitting, network_generator


def network(species, reactions, **keys):
    return {
        "type": "reaction-network",
        "species": species,
        "reactions": [{"change": c, "rate": r} for c, r in reactions],
        **keys,
    }


NETWORKS = {
    "epidemic": (
        network({"S": 60, "I": 2}, [({"S": -1, "I": 1}, "0.012 * S * I"), ({"I": -1}, "I")]),
        {"target": "I >= 22", "stop": "I == 0"},
    ),
    "bistable switch": (
        network(
            {"A": 3},
            [({"A": 1}, "2 + 0.16 * A * (A - 1)"), ({"A": -1}, "1.4 * A + 0.002 * A * (A - 1) * (A - 2)")],
            horizon=5,
        ),
        {"target": "A >= 30"},
    ),
    "queues with feedback": (
        network(
            {"a": 1, "b": 0},
            [
                ({"a": 1}, "0.1"),
                ({"a": -1, "b": 1}, "0.6 * (a > 0)"),
                ({"b": -1, "a": 1}, "0.1 * (b > 0)"),
                ({"b": -1}, "0.35 * (b > 0)"),
            ],
        ),
        {"target": "a >= 11 or b >= 14", "stop": "a + b == 0"},
    ),
    "spares with a common cause": (
        network(
            {"down": 0},
            [({"down": 1}, "1e-4 * (4 - down)"), ({"down": -1}, "0.2 * (down > 0)"), ({"down": 4}, "2e-13")],
            horizon=500,
        ),
        {"target": "down >= 4"},
    ),
    "gene bursts": (
        network(
            {"on": 0, "m": 0},
            [({"on": 1}, "0.2 * (1 - on)"), ({"on": -1}, "2 * on"), ({"m": 1}, "10 * on"), ({"m": -1}, "m")],
            horizon=10,
        ),
        {"target": "m >= 24"},
    ),
}


@cache
def exact(name):
    model, payoff = NETWORKS[name]
    names = list(model["species"])

    def value(text, state):
        return eval(text, dict(zip(names, state, strict=True)))

    def moves(state):
        for reaction in model["reactions"]:
            yield (
                tuple(n + reaction["change"].get(s, 0) for s, n in zip(names, state, strict=True)),
                value(reaction["rate"], state),
            )

    ends = f"({payoff['target']}) or ({payoff.get('stop', False)})"
    states, generator = network_generator(tuple(model["species"].values()), moves, lambda state: value(ends, state))
    target, ended = (np.array([value(text, state) for state in states]) for text in (payoff["target"], ends))
    return hitting(generator, target, ended, model.get("horizon"))[0]


def groups(count, down=3, failing=1e-4, horizon=100):
    """Return a system that fails once any one group of `down` parts has, and the chance that it does."""
    names = [f"g{at}" for at in range(count)]
    moves = [move for g in names for move in (({g: 1}, f"{failing} * ({down} - {g})"), ({g: -1}, f"{g} > 0"))]
    rates = np.diag(failing * np.arange(down, 0, -1.0), 1) + np.diag(np.ones(down), -1)
    one = hitting(rates - np.diag(rates.sum(axis=1)), np.arange(down + 1) == down, horizon=horizon)[0]
    model = network(dict.fromkeys(names, 0), moves, horizon=horizon)
    return model, {"type": "hit", "target": f"max(x) >= {down}"}, -np.expm1(count * np.log1p(-one))


def groups_with_one_crew(count, failing=1e-4, horizon=100):
    """As `groups` of three, but they share their repairs. The reference counts the groups with 1 and 2 parts down."""
    model, payoff, _ = groups(count, 3, failing, horizon)
    for repair in model["reactions"][1::2]:
        repair["rate"] = f"{next(iter(repair['change']))} / max(sum(x), 1)"

    def moves(state):
        ones, twos, _ = state
        yield (ones + 1, twos, 0), 3 * failing * (count - ones - twos)
        yield (ones - 1, twos + 1, 0), 2 * failing * ones
        yield (0, 0, 1), failing * twos
        yield (ones - 1, twos, 0), ones / max(ones + 2 * twos, 1)
        yield (ones + 1, twos - 1, 0), 2 * twos / max(ones + 2 * twos, 1)

    states, generator = network_generator((0, 0, 0), moves, lambda state: state[2])
    return model, payoff, hitting(generator, np.array(states)[:, 2] == 1, horizon=horizon)[0]


def shortcuts(size=9, wear=0.02, horizon=20):
    """Return a chain of wear and repair, in which moves that skip states carry a few percent of the answer."""
    rates = np.diag(np.full(size - 1, wear), 1) + np.diag(np.ones(size - 1), -1)
    rates[[1, 3, 4], [4, 5, 7]] = 0.03 * wear ** np.array([3, 2, 3])
    generator = rates - np.diag(rates.sum(axis=1))
    model = {"type": "ctmc", "generator": generator, "start": 0, "horizon": horizon}
    value = hitting(generator, np.arange(size) == size - 1, horizon=horizon)[0]
    return model, {"type": "hit", "target": f"x == {size - 1}"}, value
