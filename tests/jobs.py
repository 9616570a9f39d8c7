"""A small job for each estimator, and for each route of `auto`."""

from networks import NETWORKS, network
from support import CALL, MARKET, event, expression, gaussian

_RARE = {"model": gaussian(20), "payoff": event("sum(x) > 14"), "samples": 2**15}
_BERMUDAN = {
    "model": MARKET | {"dates": 3},
    "payoff": {"type": "put", "strike": 100, "exercise": "bermudan"},
    "samples": 2**15,
}
_CONTINUOUS = {"model": MARKET | {"type": "local-vol", "scheme": "euler"}, "payoff": CALL, "rel_tol": 4e-3}
_QUEUES, _OVERFLOW = NETWORKS["queues with feedback"]
_PARTS = network({"n": 1}, [({"n": 1}, "fail * (3 - n)"), ({"n": -1}, "n")], constants={"fail": 0.001})

JOBS = {
    "auto": {
        "model": MARKET | {"dates": 12},
        "payoff": CALL | {"average": "arithmetic"},
        "rel_tol": 1e-4,
        "sensitivities": ["model.spot^2"],
    },
    "auto on jumps": {
        "model": MARKET | {"type": "merton", "jumps": {"intensity": 1, "mean": 0, "sd": 0.2}},
        "payoff": CALL,
        "rel_tol": 1e-3,
    },
    "auto on a contract": {
        "model": MARKET | {"vol": {"times": [0.5, 1], "forward": [0.3, 0.2]}},
        "payoff": {"type": "contract", "events": [{"at": {"count": 4}, "do": "if x[0] > 120: pay(x[0]); stop()"}]},
        "samples": 2**14,
        "sensitivities": ["model.vol"],
    },
    "auto under a random rate": {
        "model": MARKET | {"rate": {"type": "hull-white", "curve": 0.03, "kappa": 0.1, "vol": 0.01}},
        "payoff": CALL,
        "samples": 2**14,
    },
    "auto on paths": {"model": _QUEUES, "payoff": {"type": "hit", **_OVERFLOW}, "samples": 2**14},
    "a mean time over cycles": {
        "model": _PARTS,
        "payoff": {"type": "accumulate", "stop": "n == 3"},
        "samples": 2**11,
        "sensitivities": ["model.constants.fail"],
    },
    "a steady state": {"model": _PARTS, "payoff": {"type": "steady-state", "value": "n == 3"}, "samples": 2**11},
    "a curve with thinning and events": {
        "model": network({"n": 0}, [({"n": 1}, "2 * (t > 1)")], horizon=3, events=[{"at": 0.5, "do": "n += 1"}]),
        "payoff": expression("n", times=[0, 2, 3]),
        "samples": 2**11,
    },
    "auto in continuous time": _CONTINUOUS | {"rel_tol": 1e-3},
    **{name: _RARE | {"estimator": name} for name in ("crude", "two-stage", "online", "sequential", "splitting")},
    "online by robust-sa": _RARE | {"estimator": "online", "optimizer": "robust-sa"},
    "self-normalized": {
        "model": {"type": "density", "dim": 2, "log_density": "-sum(x**4)"},
        "payoff": expression("x[0]**2"),
        "samples": 2**16,
    },
    "quantile": _RARE | {"payoff": expression("sum(x)"), "estimator": {"type": "quantile", "level": 0.9999}},
    "multilevel": _CONTINUOUS | {"estimator": "multilevel"},
    "longstaff-schwartz": _BERMUDAN | {"estimator": {"type": "longstaff-schwartz", "pilot": 4096}},
    "chaos-dual": _BERMUDAN | {"estimator": {"type": "chaos-dual", "pilot": 4096, "iterations": 5}},
    "primal-dual": _BERMUDAN | {"samples": 2048},
}


def bits(result):
    """Return all of a result that must not depend on where or when it ran."""
    fields = result.to_dict()
    return {name: value for name, value in fields.items() if name not in ("seconds", "job")}
