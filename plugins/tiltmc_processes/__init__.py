"""Random vectors, and payoffs for any model."""

import tiltmc
from tiltmc_processes._density import Density
from tiltmc_processes._expression import Condition, Expression
from tiltmc_processes._gaussian import Gaussian
from tiltmc_processes._random_vector import RandomVector
from tiltmc_processes._uniform import Uniform

__all__ = ["Condition", "Density", "Expression", "Gaussian", "RandomVector", "Uniform"]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("model", "gaussian", Gaussian)
    registry.add("model", "uniform", Uniform)
    registry.add("model", "random-vector", RandomVector)
    registry.add("model", "density", Density)
    registry.add("payoff", "expression", Expression)
    registry.add("payoff", "event", Condition)
