"""The executor for a Dask cluster (the `dask` extra)."""

import tiltmc
from tiltmc_dask._executor import Dask

__all__ = ["Dask"]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("executor", "dask", Dask)
