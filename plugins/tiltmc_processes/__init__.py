"""Random vectors, jump processes, diffusions and chains, and payoffs for any model."""

import tiltmc
from tiltmc_processes.cells import Cells, Ledger
from tiltmc_processes.chains.listed import Ctmc, ListedChain, MarkovChain, Start, checked_rows, checked_start
from tiltmc_processes.chains.network import NetworkEvent, Reaction, ReactionNetwork
from tiltmc_processes.chains.noise import CHAIN, BalanceableNoise, Moves, Tilt
from tiltmc_processes.chains.transition import OWN_KERNEL, LogDensity, Sample, TransitionChain, Transitions
from tiltmc_processes.chains.value_function import ValueFunction
from tiltmc_processes.diffusions.bridges import BridgingWatcher, DiffusionModel, bridged, loadings, nudged
from tiltmc_processes.diffusions.coefficients import Coefficient, Function
from tiltmc_processes.diffusions.corridors import Corridor, CorridorPayoff, Track, has_track, track_of
from tiltmc_processes.diffusions.magnet import LandauLifshitz
from tiltmc_processes.diffusions.noise import Increments
from tiltmc_processes.diffusions.passage import LimitPayoff, TimedPayoff
from tiltmc_processes.diffusions.platen import second_order
from tiltmc_processes.diffusions.sde import Sde
from tiltmc_processes.diffusions.stepping import (
    AbstractDiffusion,
    GriddedModel,
    ImprovableModel,
    PacedModel,
    PayingModel,
    Period,
    PeriodicModel,
    as_written,
    clock_through,
    grid_through,
    stops,
)
from tiltmc_processes.formulas import Texts, present, stacked
from tiltmc_processes.jumps.compound import CompoundPoisson
from tiltmc_processes.jumps.counts import counts_at
from tiltmc_processes.jumps.lundberg import Lundberg
from tiltmc_processes.jumps.noise import ARRIVALS, Arrivals, JumpNoise, Jumps
from tiltmc_processes.jumps.poisson import Poisson
from tiltmc_processes.marginals.laws import Inputs
from tiltmc_processes.payoffs.dates import undated
from tiltmc_processes.payoffs.final import Condition, Expression
from tiltmc_processes.payoffs.passage import Accumulate, Hit
from tiltmc_processes.payoffs.rule import RenewingModel, StatedEvent
from tiltmc_processes.payoffs.steady import SteadyState
from tiltmc_processes.sbml.model import Sbml
from tiltmc_processes.vectors.correlation import Correlation, NumberOrMatrix
from tiltmc_processes.vectors.density import Density
from tiltmc_processes.vectors.gaussian import Gaussian
from tiltmc_processes.vectors.random_vector import RandomVector
from tiltmc_processes.vectors.uniform import Uniform
from tiltmc_processes.watchers import PassiveWatcher, PilotWatcher, TargetWatcher

__all__ = [
    "ARRIVALS",
    "CHAIN",
    "OWN_KERNEL",
    "AbstractDiffusion",
    "Accumulate",
    "Arrivals",
    "BalanceableNoise",
    "BridgingWatcher",
    "Cells",
    "Coefficient",
    "CompoundPoisson",
    "Condition",
    "Correlation",
    "Corridor",
    "CorridorPayoff",
    "Ctmc",
    "Density",
    "DiffusionModel",
    "Expression",
    "Function",
    "Gaussian",
    "GriddedModel",
    "Hit",
    "ImprovableModel",
    "Increments",
    "Inputs",
    "JumpNoise",
    "Jumps",
    "LandauLifshitz",
    "Ledger",
    "LimitPayoff",
    "ListedChain",
    "LogDensity",
    "Lundberg",
    "MarkovChain",
    "Moves",
    "NetworkEvent",
    "NumberOrMatrix",
    "PacedModel",
    "PassiveWatcher",
    "PayingModel",
    "Period",
    "PeriodicModel",
    "PilotWatcher",
    "Poisson",
    "RandomVector",
    "Reaction",
    "ReactionNetwork",
    "RenewingModel",
    "Sample",
    "Sbml",
    "Sde",
    "Start",
    "StatedEvent",
    "SteadyState",
    "TargetWatcher",
    "Texts",
    "Tilt",
    "TimedPayoff",
    "Track",
    "TransitionChain",
    "Transitions",
    "Uniform",
    "ValueFunction",
    "as_written",
    "bridged",
    "checked_rows",
    "checked_start",
    "clock_through",
    "counts_at",
    "grid_through",
    "has_track",
    "loadings",
    "nudged",
    "present",
    "second_order",
    "stacked",
    "stops",
    "track_of",
    "undated",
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
    registry.add("model", "sbml", Sbml)
    registry.add("model", "transition-chain", TransitionChain)
    registry.add("measure", "value-function", ValueFunction)
    registry.add("measure", "lundberg", Lundberg)
    registry.add("payoff", "expression", Expression)
    registry.add("payoff", "event", Condition)
    registry.add("payoff", "hit", Hit)
    registry.add("payoff", "accumulate", Accumulate)
    registry.add("payoff", "steady-state", SteadyState)
    registry.add("payoff", "program", tiltmc.Program)
