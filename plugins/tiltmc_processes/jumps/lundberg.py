"""The exponential tilt of a compound Poisson process, solved for and not tuned (Siegmund 1976).

Jumps of size y come exp(r y) times as often. With k(r) = intensity (E exp(r Y) - 1) + drift r, a path at x after a
time t weighs exp(k(r) t - r x). The r that is chosen gives the least bound on the weights of the paths that pay:
Lundberg's root of k if there is no horizon, and the saddle point if only the horizon is looked at.

The law of a jump is tilted on a grid of its normal mark, so any law will do, and the weights are exact for it.
"""

from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Formula, JobError, Points, Run, Trait, Vector, component, key, supports
from tiltmc_processes.formulas import present, scalar
from tiltmc_processes.jumps.marks import LOG_MASSES, MARKS, MarkTilt
from tiltmc_processes.jumps.noise import ARRIVALS, Arrivals
from tiltmc_processes.payoffs.rule import StatedEvent

_DISTANCES = np.append(0, np.geomspace(1e-15, 1e18, 2048))  # 4% apart, in any units that a user may have
_HALVINGS = 40  # of the log of r, which leaves it good to 1e-10
_FAR_MARK, _FAR_SHARE = 30.0, 1e-3  # more of the tilted mean beyond that mark shows a tail that no r can tilt
_STRAIGHT = 1e-6  # the barrier is found to 1e-11 of its distance


@attrs.frozen(eq=False)
class TiltedJumps:
    """The one law under which jumps of the model's `intensity` come at `rate`, with tilted marks."""

    intensity: float
    rate: float
    tilt: MarkTilt

    dim = 1
    start = np.empty(0)

    def draw(self, theta: Array, points: Points) -> tuple[Arrivals, Array]:
        prices = np.array([self.rate - self.intensity, np.log(self.intensity / self.rate) if self.rate else 0, 0, 0])
        arrivals = Arrivals(points, self.rate, prices=prices, tilt=self.tilt)
        return arrivals, arrivals.log_weights


def _mean_speed(model: Any) -> float:
    """The far tails are clipped, as the sizes need have no mean."""
    sizes = model.sizes.values.clip(-model.sizes.scale, model.sizes.scale)
    return float(model.drift + model.intensity * sizes @ np.exp(LOG_MASSES))


def _nearest(target: Formula, centre: float, t: float) -> float | None:
    """Return the nearest x at which the target holds, if it does so on just one side of `centre`."""

    def holds(x: Array) -> Any:
        return target({"x": x, "t": t}.get, len(x)) == 1

    if len(sides := [x for x in (centre + _DISTANCES, centre - _DISTANCES) if holds(x).any()]) != 1:
        return None
    x = sides[0]
    for _ in range(4):
        at = max(holds(x).argmax(), 1)
        x = np.linspace(x[at - 1], x[at], 256)
    return float(x[-1])


def _tilted(sizes: Array, root: float, cap: float) -> tuple[Array, Array]:
    """Return the sizes as the tilt sees them, and the log of the tilted mass of each."""
    seen = np.minimum(sizes, cap) if root > 0 else np.maximum(sizes, -cap)
    return seen, LOG_MASSES + root * seen


def _root(model: Any, level: float, slope: float, final: bool) -> dict[str, Any]:
    """Return the keys that bound the weights best, for a barrier at `level + slope * t`."""
    horizon, drift = model.layout.horizon, model.drift - slope
    side = np.sign(level - (final and horizon * _mean_speed(model)))
    # A jump that passes the barrier from anywhere need not be favoured more, and so a heavy tail can be tilted too.
    cap = np.inf if horizon is None else abs(level) + abs(drift) * horizon or np.inf
    scale = model.sizes.scale
    low, high = 1e-12 / scale, 1e4 / scale
    for _ in range(_HALVINGS):
        root = side * (middle := (low * high) ** 0.5)
        seen, logs = _tilted(model.sizes.values, root, cap)
        masses = model.intensity * np.exp(np.minimum(logs, 300))
        falling = not final and masses.sum() - model.intensity + drift * root < 0
        short = horizon is not None and side * (horizon * (drift + masses @ seen) - level) < 0
        low, high = (middle, high) if falling or short else (low, middle)
    parts = np.abs(masses * seen)
    if low * scale < 1e-6 or parts[np.abs(MARKS) > _FAR_MARK].sum() > _FAR_SHARE * parts.sum():
        return {}
    return {"root": side * low, "cap": cap if cap < np.inf else None, "barrier": None if final else [level, slope]}


@component
class Lundberg:
    """Tilt the jumps of `compound-poisson` exponentially, by Lundberg's root or the saddle point. Nothing is tuned."""

    root: float | None = key(
        "Jumps of size y come `exp(root * y)` times as often. If absent, it is solved for.", default=None
    )
    cap: float | None = key("Larger jumps are favoured only as much as one of this size.", default=None, above=0)
    barrier: Vector | None = key(
        "A level and its slope in time. A jump that passes it keeps its own law beyond.", default=None
    )

    needs: ClassVar = (ARRIVALS,)
    offers: ClassVar = (Trait.STEPWISE, Trait.ON_REQUEST)

    def __attrs_post_init__(self) -> None:
        if self.barrier is not None and np.size(self.barrier) != 2:
            raise JobError("must hold a level and a slope", "barrier")

    @np.errstate(all="ignore")
    def placed(self, run: Run) -> dict[str, Any]:
        """Solve for the root, if the payoff is the chance of passing one straight barrier."""
        model, payoff = run.problem.model, run.problem.payoff
        if self.root is not None or not supports(payoff, StatedEvent) or not (event := payoff.stated(model)):
            return {}
        target = scalar(event["target"], present(model.layout), event["constants"], "target", condition=True)
        horizon, mean = model.layout.horizon, _mean_speed(model)
        if event.get("final"):
            level = _nearest(target, mean * horizon, horizon)
            return {} if level is None else _root(model, level, 0.0, final=True)
        if (level := _nearest(target, 0.0, 0.0)) is None:
            return {}
        slope = 0.0
        if "t" in target.variables:
            times = (horizon or 1000 / model.intensity) * np.array([1, 0.3, 0.01])
            levels = np.array([_nearest(target, -1e3 * level, t) for t in times], float)
            slope = float(levels[0] - level) / times[0]
            if not np.allclose(levels, level + slope * times, _STRAIGHT, _STRAIGHT * abs(level)):
                return {}
        return _root(model, level, slope, final=False)

    def family(self, model: Any) -> TiltedJumps:
        from scipy.special import ndtri_exp

        root = self.root or 0.0
        logs = _tilted(model.sizes.values, root, self.cap or np.inf)[1]
        below, above = np.logaddexp.accumulate(logs), np.logaddexp.accumulate(logs[::-1])[::-1]
        if not (total := below[-1]) < 300:
            raise JobError("is too large for the tail of the jumps; lower it, or give a `cap`", "root")
        # Half of a mark's mass lies on each side of it.
        below, above = (tail + np.log1p(-np.exp(logs - tail) / 2) - total for tail in (below, above))
        normals = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
        normals = np.maximum.accumulate(normals) + 1e-9 * MARKS
        barrier = None if self.barrier is None else np.asarray(self.barrier)
        tilt = MarkTilt(normals, model.sizes.values, np.sign(root) or 1.0, barrier)
        return TiltedJumps(model.intensity, model.intensity * np.exp(total), tilt)
