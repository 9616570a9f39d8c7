"""Asset models and option contracts."""

import tiltmc
from tiltmc_finance.exercise.chaos_dual import ChaosDual
from tiltmc_finance.exercise.contract import ExercisablePayoff, Exercise, PartyPayoff
from tiltmc_finance.exercise.longstaff_schwartz import LongstaffSchwartz
from tiltmc_finance.exercise.primal_dual import PrimalDual
from tiltmc_finance.market.abilities import BridgedModel, ConditionalModel, CorrelatedModel, CurvedModel, LognormalModel
from tiltmc_finance.market.base import AbstractMarket
from tiltmc_finance.market.curves import CashDividends, Curve
from tiltmc_finance.market.diffusion import AbstractAssetDiffusion
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.models.black_scholes import BlackScholes
from tiltmc_finance.models.bns import Bns
from tiltmc_finance.models.cir import Cir
from tiltmc_finance.models.heston import Heston
from tiltmc_finance.models.hull_white import HullWhite
from tiltmc_finance.models.jump_diffusions import Kou, Merton
from tiltmc_finance.models.local_vol import LocalVol
from tiltmc_finance.models.rough_bergomi import RoughBergomi
from tiltmc_finance.models.sabr import Sabr
from tiltmc_finance.models.surface import Surface
from tiltmc_finance.payoffs.barrier import Barrier
from tiltmc_finance.payoffs.contracts import TermSheet
from tiltmc_finance.payoffs.options import Call, DigitalCall, DigitalPut, Put, Straddle
from tiltmc_processes import PeriodicModel

__all__ = [
    "AbstractAssetDiffusion",
    "AbstractMarket",
    "AbstractShortRate",
    "Barrier",
    "BlackScholes",
    "Bns",
    "BridgedModel",
    "Call",
    "CashDividends",
    "ChaosDual",
    "Cir",
    "ConditionalModel",
    "CorrelatedModel",
    "Curve",
    "CurvedModel",
    "DigitalCall",
    "DigitalPut",
    "ExercisablePayoff",
    "Exercise",
    "Heston",
    "HullWhite",
    "Kou",
    "LocalVol",
    "LognormalModel",
    "LongstaffSchwartz",
    "Merton",
    "PartyPayoff",
    "PeriodicModel",
    "PrimalDual",
    "Put",
    "RoughBergomi",
    "Sabr",
    "Straddle",
    "Surface",
    "TermSheet",
]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("model", "black-scholes", BlackScholes)
    registry.add("model", "merton", Merton)
    registry.add("model", "kou", Kou)
    registry.add("model", "bns", Bns)
    registry.add("model", "local-vol", LocalVol)
    registry.add("model", "heston", Heston)
    registry.add("model", "sabr", Sabr)
    registry.add("model", "rough-bergomi", RoughBergomi)
    registry.add("model", "hull-white", HullWhite)
    registry.add("model", "cir", Cir)
    registry.add("payoff", "call", Call)
    registry.add("payoff", "put", Put)
    registry.add("payoff", "digital-call", DigitalCall)
    registry.add("payoff", "digital-put", DigitalPut)
    registry.add("payoff", "straddle", Straddle)
    registry.add("payoff", "contract", TermSheet)
    registry.add("estimator", "longstaff-schwartz", LongstaffSchwartz)
    registry.add("estimator", "chaos-dual", ChaosDual)
    registry.add("estimator", "primal-dual", PrimalDual)
