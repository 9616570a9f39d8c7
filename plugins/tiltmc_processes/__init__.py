"""Random vectors, jump processes, diffusions and chains, and payoffs for any model."""

import tiltmc
from tiltmc_processes._density import Density
from tiltmc_processes._gaussian import Gaussian
from tiltmc_processes._random_vector import RandomVector
from tiltmc_processes._uniform import Uniform
from tiltmc_processes.chains.listed import Ctmc, MarkovChain
from tiltmc_processes.chains.network import Reaction, ReactionNetwork
from tiltmc_processes.chains.transition import TransitionChain
from tiltmc_processes.diffusions.magnet import LandauLifshitz
from tiltmc_processes.diffusions.sde import Sde
from tiltmc_processes.diffusions.stepping import AbstractDiffusion
from tiltmc_processes.jumps.compound import CompoundPoisson
from tiltmc_processes.jumps.noise import JumpNoise, Jumps
from tiltmc_processes.jumps.poisson import Poisson
from tiltmc_processes.payoffs.final import Condition, Expression
from tiltmc_processes.payoffs.passage import Accumulate, Hit

__all__ = [
    "AbstractDiffusion",
    "Accumulate",
    "CompoundPoisson",
    "Condition",
    "Ctmc",
    "Density",
    "Expression",
    "Gaussian",
    "Hit",
    "JumpNoise",
    "Jumps",
    "LandauLifshitz",
    "MarkovChain",
    "Poisson",
    "RandomVector",
    "Reaction",
    "ReactionNetwork",
    "Sde",
    "TransitionChain",
    "Uniform",
]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("model", "gaussian", Gaussian)
    registry.add("model", "uniform", Uniform)
    registry.add("model", "random-vector", RandomVector)
    registry.add("model", "density", Density)
    registry.add("model", "poisson", Poisson)
    registry.add("model", "compound-poisson", CompoundPoisson)
    registry.add("model", "sde", Sde)
    registry.add("model", "landau-lifshitz", LandauLifshitz)
    registry.add("model", "markov-chain", MarkovChain)
    registry.add("model", "ctmc", Ctmc)
    registry.add("model", "reaction-network", ReactionNetwork)
    registry.add("model", "transition-chain", TransitionChain)
    registry.add("payoff", "expression", Expression)
    registry.add("payoff", "event", Condition)
    registry.add("payoff", "hit", Hit)
    registry.add("payoff", "accumulate", Accumulate)
