"""Hand Euler's scheme, with a rule that ends its paths, to a compiled loop."""

from typing import Any

import numpy as np

from tiltmc import Array, Assembly, Paths, compiled, supports
from tiltmc_processes.diffusions.coefficients import Coefficient
from tiltmc_processes.watchers import ChainWatcher


def _no_loop(*given: Any) -> Any:
    """The twin of the compiled loop is the walk itself."""


def compiled_walk(model: Any, drift: Coefficient, diffusion: Coefficient, rule: Any, noise: Array) -> Paths | None:
    loop, size = compiled("euler-walk", _no_loop), len(model.initial)
    if loop is _no_loop or not supports(rule, ChainWatcher) or rule.passive:
        return None
    assembly = Assembly({"t": 0, "x": 1 + np.arange(size).reshape(model.layout.shape)})
    try:
        drifts, loadings, places = drift.assemble(assembly), diffusion.assemble(assembly), rule.assemble(assembly)
    except OverflowError:
        return None
    if drifts is None or loadings is None:
        return None
    if np.ndim(loadings) == 2:
        entries = [(*at, place) for at, place in np.ndenumerate(loadings)]
    else:
        entries = [(at, at, place) for at, place in enumerate(np.broadcast_to(loadings, size))]
    scheme = model.clock, np.broadcast_to(drifts, size), entries, model.motions
    if (found := loop(assembly, scheme, places, rule.level, model.begin(noise), noise)) is None:
        return None
    states, values, bests = found
    return Paths(model.layout, states.T if model.layout.shape else states[0], memory={"value": values, "best": bests})
