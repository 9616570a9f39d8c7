"""A smooth function of the means of several series, with its error by the delta method."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from tiltmc import Array, Estimate, Notice, Replicates, Run, Series

_SLIGHT = 0.2  # of a derivative's error; a part under it could be five times too small, and hardly matter
_TINY = 1e-20  # a complex step, which has no rounding error to balance


class Factor(NamedTuple):
    """One of the means. `judge` adds the doubts that an audit has of its estimate."""

    name: str
    series: Series
    judge: Callable[[Estimate], Estimate]


def _gradient(function: Callable[[Array], Array], means: Array) -> Array:
    steps = _TINY * np.where(means != 0, np.abs(means), 1)
    return np.array([function(means + 1j * row).imag for row in np.diag(steps)]) / steps


@attrs.define(eq=False)
class Ratio:
    """An `Accumulator` whose factors are independent, and have equal numbers of samples."""

    run: Run
    factors: Sequence[Factor]
    function: Callable[[Array], Array]

    @property
    def samples(self) -> int:
        return min(one.series.samples for one in self.factors)

    @property
    def replicates(self) -> Replicates:
        return self.factors[0].series.replicates

    def extend(self, samples: int) -> None:
        samples = min(samples, self.samples + self.run.evaluations_left // len(self.factors))
        for one in self.factors:
            one.series.extend(samples)

    def _slope(self, found: list[Estimate], slopes: list[Estimate]) -> Estimate:
        """A factor's derivative rests on the same paths as its mean, so their errors are added in full."""
        means, changes = (np.array([one.value for one in part]) for part in (found, slopes))
        gradient = _gradient(self.function, means)
        value = float(gradient @ changes)
        shifts = [
            abs(_gradient(self.function, means + row) @ changes - value)
            for row in np.diag([one.stderr for one in found])
        ]
        errors = np.abs(gradient) * [0 if "no-hits" in one.doubts else one.stderr for one in slopes] + shifts
        stderr = math.hypot(*errors)
        reach = stderr * self.run.student(self.samples)
        weighty = [one for one, error in zip(slopes, errors, strict=True) if error > _SLIGHT * stderr]
        return Estimate(
            value=value,
            stderr=stderr,
            interval=(value - reach, value + reach),
            samples=self.samples,
            diagnostics={"size": float(np.abs(gradient * means).sum())},
            notices=tuple(n for one in weighty for n in one.notices if n.doubts and n.code != "no-hits"),
        )

    @np.errstate(all="ignore")
    def read(self) -> Estimate:
        found = [one.judge(one.series.read()) for one in self.factors]
        if not all(one.samples for one in found):
            return self.run.read(None)
        means = np.array([one.value for one in found])
        value, gradient = float(self.function(means)), np.abs(_gradient(self.function, means))
        stderr, reach = (
            math.hypot(*gradient * part) for part in np.transpose([(f.stderr, f.half_width) for f in found])
        )
        notices, rows = dict[str, Notice](), {}
        for factor, one in zip(self.factors, found, strict=True):
            rows[factor.name] = {"value": one.value, "stderr": one.stderr}
            for notice in (notice for notice in one.notices if notice.doubts):
                notices.setdefault(
                    notice.code, attrs.evolve(notice, message=f"For the {factor.name}: {notice.message}")
                )
        errors = [one.diagnostics.get("relative_error", 0.0) for one in found]
        return Estimate(
            value=value,
            stderr=stderr,
            interval=(value - reach, value + reach),
            samples=self.samples,
            diagnostics={
                "cycles": rows,
                "relative_error": math.hypot(*errors),
                "student_t": self.run.student(self.samples),
            },
            notices=tuple(notices.values()),
            slopes=[self._slope(found, list(each)) for each in zip(*(one.slopes for one in found), strict=True)],
        )
