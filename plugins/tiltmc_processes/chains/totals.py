"""Check a cycle's mean total on the likeliest states, which may hold a trap that no plain path meets."""

from contextlib import suppress
from typing import Any

import numpy as np

from tiltmc import Formula, RunError, Walk
from tiltmc_processes.chains.chances import Equations, TooCostlyError
from tiltmc_processes.chains.states import Goal, Listing
from tiltmc_processes.payoffs.rule import Rule

_STATES = 2048  # at most a third of a second


def listed_total(model: Any, rule: Rule) -> tuple[float, bool]:
    """Return a size that the rule's mean total is known to reach, and whether a path can fail to end."""
    assert rule.rate
    with suppress(RunError, TooCostlyError), np.errstate(all="ignore"):
        listing = Listing(model, Goal(Formula("0", {}), rule.stop, back=rule.back), np.ones(len(model.changes), bool))
        listing.grow(_STATES)
        equations, count = Equations([graph := listing.graph()], 0), len(listing)
        if equations.dead_ends:
            return 0.0, True
        rewards = np.where(
            graph.ending, 0, rule.rate(Walk(model, None, graph.states, np.arange(count)).variable, count)
        )
        if rewards.min() >= 0 or rewards.max() <= 0:
            # A trap so deep that rounding spoils the solve may give either sign, and then a huge size.
            return abs(float(model.start_chances @ equations.totals(rewards)[: len(model.start_chances)])), False
    return 0.0, False
