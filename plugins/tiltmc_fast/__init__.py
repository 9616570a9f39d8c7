"""Compiled kernels, offered when numba is installed (the `fast` extra)."""

from importlib.util import find_spec

from numpy.lib.introspect import opt_func_info

import tiltmc


def _numpy_has_fast_exp() -> bool:
    """It has with AVX-512, which later versions call X86_V4."""
    target = opt_func_info("^exp$", "float64").get("exp", {}).get("dd", {}).get("current", "")
    return "AVX512" in target or "X86_V4" in target


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    if find_spec("numba"):
        registry.add_kernel("normal-quantiles", "tiltmc_fast._normals:normal_quantiles")
        registry.add_kernel("routine", "tiltmc_fast._routines:routine")
        registry.add_kernel("chain-events", "tiltmc_fast._events:chain_events")
        registry.add_kernel("compound-paths", "tiltmc_fast._arrivals:compound_paths")
        registry.add_kernel("heston-variances", "tiltmc_fast._heston:quadratic_exponential")
        registry.add_kernel("heston-qe", "tiltmc_fast._heston:qe_step")
        registry.add_kernel("heston-euler", "tiltmc_fast._heston:euler_step")
        registry.add_kernel("cubic-table", "tiltmc_fast._cubics:looked_up")
        registry.add_kernel("heston-qe-variances", "tiltmc_fast._heston:qe_variances")
        registry.add_kernel("heston-euler-variances", "tiltmc_fast._heston:euler_variances")
        registry.add_kernel("euler-walk", "tiltmc_fast._euler:euler_walk")
        registry.add_kernel("transport", "tiltmc_fast._transport:transported")
        registry.add_kernel("sobol-points", "tiltmc_fast._sobol:filled")
        if not _numpy_has_fast_exp():
            registry.add_kernel("exponentials", "tiltmc_fast._elementary:exponentials")
