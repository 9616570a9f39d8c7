"""Asset models and option contracts."""

import tiltmc
from tiltmc_finance._barrier import Barrier
from tiltmc_finance._black_scholes import BlackScholes
from tiltmc_finance._options import Call, DigitalCall, DigitalPut, Put, Straddle

__all__ = ["Barrier", "BlackScholes", "Call", "DigitalCall", "DigitalPut", "Put", "Straddle"]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("model", "black-scholes", BlackScholes)
    registry.add("payoff", "call", Call)
    registry.add("payoff", "put", Put)
    registry.add("payoff", "digital-call", DigitalCall)
    registry.add("payoff", "digital-put", DigitalPut)
    registry.add("payoff", "straddle", Straddle)
