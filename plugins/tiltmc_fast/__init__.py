"""Compiled kernels, offered when numba is installed (the `fast` extra)."""

from importlib.util import find_spec

import tiltmc


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    if find_spec("numba"):
        registry.add_kernel("normal-quantiles", "tiltmc_fast._normals:normal_quantiles")
        registry.add_kernel("chain-events", "tiltmc_fast._events:chain_events")
        registry.add_kernel("heston-step", "tiltmc_fast._heston:quadratic_exponential")
        registry.add_kernel("sobol-points", "tiltmc_fast._sobol:filled")
