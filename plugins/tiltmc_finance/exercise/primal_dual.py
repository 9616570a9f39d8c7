"""Both bounds from one fitted value function V (Rogers 2002; Haugh and Kogan 2004; Glasserman 2004, section 8.7).

The martingale M steps by V on the next date minus its mean over inner points. For the exercise values Z, the
mean of max(Z - M) over the dates is an upper bound, and that of Z - M at the rule's stop a lower one. Both hold
whatever V is, and both have no variance if V is the true value.
"""

import math
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    Estimate,
    Notice,
    Points,
    Run,
    Series,
    Size,
    Stream,
    Terms,
    Trait,
    component,
    keep_time,
    key,
)
from tiltmc_finance.exercise.bounds import AbstractExercising, as_field, bound, for_the_holder, pilot_paths, sampled
from tiltmc_finance.exercise.contract import Contract, Position
from tiltmc_finance.exercise.following import following
from tiltmc_finance.exercise.inner import Inner
from tiltmc_finance.exercise.regression import fit, waiting

_FIRST_LOOK = 512
_CHUNK = 2048
_SHARE_OF_GAP = 0.6
_USUAL_TOLERANCE = 2.5e-3
_BETTER = 0.85

_SELDOM_EXERCISED = Notice(
    "few-hits", "Too few paths are ever exercised for the bounds' errors to be judged. Allow more time.", doubts=True
)


@attrs.frozen(eq=False)
class Martingale:
    """Its rows are the terms of the lower bound, those of the upper, the martingale's end, and what is paid."""

    inner: Inner
    fits: list[Any]

    @property
    def size(self) -> Size:
        dim = self.inner.contract.size.dim
        # The width makes blocks short, as each sample holds its inner points.
        return Size(dim, width=2**14, work=dim * self.inner.count)

    def __call__(self, points: Points) -> Terms:
        (lower, martingale, paid), upper = np.zeros((3, len(points))), np.full(len(points), -np.inf)
        going, expected, flows = np.ones(len(points), bool), None, np.zeros(len(points))
        for date, (position, fits) in enumerate(zip(self.inner.contract.paths(points), self.fits, strict=True)):
            held, flows = waiting(position, fits), flows + position.paid
            martingale += 0 if expected is None else np.maximum(position.values, held) + position.paid - expected
            # Nobody exercises for nothing, so those dates are left out of the maximum too.
            open_to = (position.values > self.inner.contract.least) | (fits is None)
            stops = going & open_to & ((position.values >= held) | (fits is None))
            taken = flows + (np.maximum(position.values, 0) if fits is None else position.values)
            gains = taken - martingale
            lower, paid, going = np.where(stops, gains, lower), np.where(stops, taken, paid), going & ~stops
            upper = np.where(open_to, np.maximum(upper, gains), upper)
            if fits is not None:
                expected = self.inner.mean(date, position, self.fits[date + 1], points.stream.child(f"inner {date}"))
                keep_time()
        return Terms(np.stack([lower, upper, martingale, paid]))


class _Bracket(Series):
    def read(self, row: int = 0) -> Estimate:
        if not (first := super().read(0)).samples:
            return first
        lower, upper = (bound(side, self.integrand.inner.contract.at_once) for side in (first, super().read(1)))
        value, gap = (lower.value + upper.value) / 2, upper.value - lower.value
        notices = {notice.code: notice for notice in (*lower.notices, *upper.notices)}
        if super().read(3).doubts & {"no-hits", "few-hits"} and not lower.doubts:
            notices["few-hits"] = _SELDOM_EXERCISED
        tolerance = self.run.settings.tolerance(value)
        if tolerance and gap / 2 > 0.97 * tolerance and lower.half_width + upper.half_width < gap / 2:
            message = (
                f"The bounds lie {gap:.3g} apart, and more samples will not close that gap. The interval holds; for a "
                "narrower one, raise `pilot`, `knots` and `inner` of `primal-dual`."
            )
            notices["wide-gap"] = Notice("wide-gap", message, final=True)
        both = attrs.evolve(
            lower,
            value=value,
            stderr=max(lower.stderr, upper.stderr),
            interval=(lower.interval[0], upper.interval[1]),
            fields={"lower": as_field(lower), "upper": as_field(upper)},
            notices=tuple(notices.values()),
        )
        return for_the_holder(both, self.integrand.inner.contract)


def _martingale(fitted: dict[str, Any], contract: Contract) -> Martingale:
    return Martingale(Inner(contract, fitted["inner"]), fitted["fits"])


def _targets(inner: Inner, date: int, fits: Any, part: tuple[Position, Stream]) -> Array:
    return inner.mean(date, part[0], fits, part[1])


@component
class PrimalDual(AbstractExercising):
    """A lower and an upper bound on a Bermudan price. While their gap is too wide, the fit is refined."""

    pilot: int = key("The paths of the first fit. Each refinement doubles them.", default=2048, least=2, most=10**7)
    knots: int = key(
        "The first fit's hinges in the underlying. Each refinement adds half.", default=12, least=2, most=200
    )
    inner: int = key(
        "The first inner points for each path and date. Each refinement doubles them.", default=32, least=2, most=2**16
    )
    refinements: int = key("The most refinements.", default=5, least=0, most=10)

    figures: ClassVar = ("lower", "upper")
    offers: ClassVar = (Trait.EXERCISING, Trait.IN_PARTS)

    def _fitted(self, run: Run, contract: Contract, turn: int) -> dict[str, Any]:
        count = 2 ** math.ceil(math.log2(self.inner)) << turn
        inner, rule = Inner(contract, max(count // 4 >> (turn // 2), 2)), list[Any]([None])
        *positions, _ = pilot_paths(run, contract, self.pilot << turn, spread=2)
        positions[0] = contract.start(len(positions[0].values))
        for date, position in reversed(list(enumerate(positions))):
            size = len(position.values)
            run.expect(size * inner.count * contract.periods[date].noise.dim)
            parts = [(position.take(slice(at, at + _CHUNK)), run.stream()) for at in range(0, size, _CHUNK)]
            targets = np.concatenate(list(run.map(partial(_targets, inner, date, rule[-1]), parts)))
            rule.append(fit(position, targets, self.knots * (2 + turn) // 2, signed=bool(contract.party)))
            if run.out_of_time:
                raise BudgetSpent("max_seconds")
        return {"fits": rule[::-1], "inner": count}

    def _refined(self, run: Run, contract: Contract) -> dict[str, Any]:
        best: dict[str, Any] = {"width": math.inf}
        for turn in range(self.refinements + 1):
            fitted = self._fitted(run, contract, turn)
            trial = Series(run, _martingale(fitted, contract), run.make("sampler", "pseudo"))
            trial.extend(max(min(_FIRST_LOOK, run.evaluations_left // 8), 2))
            lower, upper = trial.read(0), trial.read(1)
            tolerance = run.settings.tolerance(lower.value) or _USUAL_TOLERANCE * abs(lower.value)
            # Noise counts too: a refinement is worth its cost until a few thousand paths will do.
            width = (upper.value - lower.value) / 2 / _SHARE_OF_GAP + lower.half_width / 6
            improving = width < _BETTER * best["width"]
            best = best if width > best["width"] else fitted | {"width": width}
            if not (width > tolerance and improving and run.spent < 0.12):
                break
        return best

    def estimate(self, run: Run) -> Estimate:
        contract = Contract(run.problem)
        fitted = run.once("fit", lambda: self._refined(run, contract))
        martingale = partial(_martingale, fitted)
        bracket = _Bracket(run, martingale(contract), run.pipeline.sampler)
        found = sampled(run, contract, bracket, _FIRST_LOOK).noting(inner_points=fitted["inner"])
        return following(run, found, bracket, martingale, fitted["fits"], _FIRST_LOOK)
