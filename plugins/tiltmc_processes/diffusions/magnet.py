"""A magnetic moment on the unit sphere, in a noisy field (Lelong 2017, chapter 6).

With A(x) h = damping (h - x (x . h)) - x ^ h, it follows dx = A(x) (field dt + noise dW). That is a
rotation about h + damping x ^ h, which the Stratonovich form takes exactly, by Cayley's formula. The other
forms take an Euler step and project it on the sphere, which supplies the Ito term -noise**2 (damping**2 + 1) x.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from tiltmc import Array, JobError, Layout, Vector, component, key
from tiltmc_processes.diffusions.stepping import AbstractDiffusion
from tiltmc_processes.formulas import Text, scalar


def _cross(a: Array, b: Array) -> Array:
    product = np.empty(a.shape)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.subtract(a[j] * b[k], a[k] * b[j], out=product[i])
    return product


@component
class LandauLifshitz(AbstractDiffusion):
    """A magnetic moment on the unit sphere, in a field with thermal noise."""

    damping: float = key("The paper's alpha.", least=0)
    field: Vector = key("The external field, of 3 entries.")
    start: Vector = key("The moment at time 0: 3 entries, of length 1.")
    heat: Text = key("The size of the noise: a number, or an expression of `t`.", alias="noise")
    horizon: float = key("When it ends.", least=0)
    form: Literal["stratonovich", "pulled-back", "rescaled"] = key(
        "How the noise is kept on the sphere. The first two have one law; `rescaled` slows down as time passes.",
        default="stratonovich",
    )

    motions = 3

    def __attrs_post_init__(self) -> None:
        for name, vector in (("field", self.field), ("start", self.start)):
            if np.shape(vector) != (3,):
                raise JobError(f"must have 3 entries, got {np.size(vector)}", name)
        if abs((length := np.linalg.norm(np.asarray(self.start))) - 1) > 1e-3:
            raise JobError(f"must lie on the unit sphere, but its length is {length:.6g}", "start")
        if not np.isfinite(self._sizes).all():
            raise JobError(f"is not finite at t = {self.clock[np.isfinite(self._sizes).argmin()]:g}", "noise")

    def schedule(self, times: Array) -> Array:
        return scalar(self.heat, {"t": ()}, None, "noise")(lambda _: times, len(times))[None]

    @cached_property
    def _sizes(self) -> Array:
        return self.schedule(self.clock[:-1])[0]

    @cached_property
    def _radii(self) -> Array:
        """The length of the rescaled form's unprojected moment, which is not random (Proposition 6.2.1)."""
        return np.sqrt(1 + 2 * (self.damping**2 + 1) * np.append(0, np.cumsum(self._sizes**2 * np.diff(self.clock))))

    @property
    def ends(self) -> Array:
        return np.array([self.horizon])

    @cached_property
    def initial(self) -> Array:
        return np.asarray(self.start) / np.linalg.norm(np.asarray(self.start))

    @cached_property
    def layout(self) -> Layout:
        dates = None if self.steps is None else self.clock[1:]
        return Layout((3,), start=self.initial, horizon=self.horizon, dates=dates)

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        at = np.searchsorted(self.clock, t)
        axis = normals * (self._sizes[at] * length**0.5) + np.asarray(self.field)[:, None] * length
        axis += self.damping * _cross(state, axis)
        change = _cross(axis, state)
        if self.form == "stratonovich":
            return state + (change + 0.5 * _cross(axis, change)) / (1 + 0.25 * np.einsum("in,in->n", axis, axis))
        moved = state + (change / self._radii[at] if self.form == "rescaled" else change)
        return moved / np.sqrt(np.einsum("in,in->n", moved, moved))
