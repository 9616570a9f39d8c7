"""Random vectors, and payoffs for any model."""

import tiltmc
from tiltmc_processes._expression import Condition, Expression
from tiltmc_processes._gaussian import Gaussian

__all__ = ["Condition", "Expression", "Gaussian"]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("model", "gaussian", Gaussian)
    registry.add("payoff", "expression", Expression)
    registry.add("payoff", "event", Condition)
