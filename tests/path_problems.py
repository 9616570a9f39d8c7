"""Chains and compound Poisson processes whose tilt is solved for, each as a model, a payoff and an exact value.

The last of each kind breaks what its solve assumes.
"""

import math

import numpy as np
from scipy import stats

from networks import groups, groups_with_one_crew, shortcuts
from support import event


def claims(size, **keys):
    return {"type": "compound-poisson", "intensity": 1, "size": size, **keys}


def ruin(load, reserve):
    """Exponential claims, for which Cramer and Lundberg's formula is exact."""
    value = load * math.exp(-(1 - load) * reserve)
    return claims({"dist": "expon"}, drift=-1 / load), {"type": "hit", "target": f"x > {reserve}"}, value


def gamma_claims(intensity, shape, level):
    counts = np.arange(1, 400)
    value = stats.poisson.pmf(counts, intensity) @ stats.gamma.sf(level, shape * counts)
    return claims({"dist": "gamma", "a": shape}, intensity=intensity, horizon=1), event(f"x > {level}"), value


def heavy_claims(intensity, level):
    """The sum of n jumps of Levy's law is one such jump, n**2 times as large. It has no exponential moment."""
    counts = np.arange(1, 100)
    value = stats.poisson.pmf(counts, intensity) @ stats.levy.sf(level / counts**2)
    return claims({"dist": "levy"}, intensity=intensity, horizon=1), event(f"x > {level}"), value


CHAINS = {
    "thirty groups": groups(30),
    "minor routes": shortcuts(),
    "twelve groups with one crew": groups_with_one_crew(12),
}
CLAIMS = {
    "ruin at a high load": ruin(0.89, 150),
    "many small claims": gamma_claims(48, 0.6, 68),
    "heavy claims": heavy_claims(2, 1e9),
}
