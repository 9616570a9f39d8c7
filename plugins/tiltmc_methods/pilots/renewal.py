"""Find the state in which a chain's paths spend most time, once they have run for a while."""

from functools import partial
from typing import Any

import numpy as np

from tiltmc import Array, Points, Problem, Run, Size, changed
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_processes import Accumulate

_PATHS = 512
_LONG = 2000  # steps; shorter paths cost less than the tilt of a cycle takes to find
_LOOKS, _APART = 16, 25  # an odd number of steps, so that a chain of period 2 shows both its halves
_WORK_OF_A_PATH = 1024  # enough that the compiled loop is loaded, as the estimate will load it


def _visits(model: Any, payoff: Accumulate, points: Points) -> Array:
    """Return states that paths are in after many steps, `(m, n)`."""
    noise, steps, seen = model.noise.draw(points), min(_LONG, payoff.max_steps), []
    for look in range(_LOOKS):
        paths = Problem(model, changed(payoff, max_steps=steps)).paths(noise)
        states = np.atleast_2d(paths.x.T)
        if stop := payoff.watcher(model).stop:
            states = states[:, stop(paths.variable, len(paths)) == 0]
        seen.append(states)
        if not (count := states.shape[1]):
            break
        noise, steps = model.onward(states, Points(points.uniforms[:count], points.stream.child(look))), _APART
    return np.hstack(seen)


def busiest_state(run: Run, payoff: Accumulate) -> Array | None:
    """Return None if all the pilot's paths were stopped early."""
    model, count = run.problem.model, max(min(_PATHS, run.evaluations_left // 16), 2)
    run.expect(count * _WORK_OF_A_PATH)
    size = Size(1, model.noise.width)
    seen = np.hstack(list(run.blocks(partial(_visits, model, payoff), size, Pseudo(), run.stream(), 0, count)))
    run.evaluations += count
    if not seen.shape[1]:
        return None
    states, visits = np.unique(seen, axis=1, return_counts=True)
    times = visits * (model.sojourns(states) if model.continuous else model.renewed().sojourns(states) > 0)
    # Where no state is seen often, the one nearest the middle is likelier to be seen again than a chance winner.
    spread = ((states.T - seen.mean(axis=1)) ** 2 / (seen.var(axis=1) + 1e-9)).sum(axis=1)
    return states[:, np.argmax(times * np.exp(-spread / 2 * (visits.max() < 8)))]
