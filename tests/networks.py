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
