"""A lower bound: the value, on fresh paths, of a rule fitted by regression (Longstaff and Schwartz 2001)."""

from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Estimate, Points, Run, Series, Size, Terms, Trait, component, key
from tiltmc_finance.exercise.bounds import AbstractExercising, one_bound, pilot_paths, sampled
from tiltmc_finance.exercise.contract import Contract
from tiltmc_finance.exercise.following import following
from tiltmc_finance.exercise.regression import fit, waiting

_FEWEST_IN_THE_MONEY = 16  # with fewer, waiting is safer than a fit
_FEWEST_AGAIN = 2**16  # paths for the sensitivities, as each change of an exercise date is a jump


@attrs.frozen(eq=False)
class _Stopped:
    """`fits` has an entry for each date. Where it is None, the rule waits, unless that date is the last."""

    contract: Contract
    fits: list[Any]

    @property
    def size(self) -> Size:
        return self.contract.size

    def __call__(self, points: Points) -> Terms:
        values, going = np.zeros(len(points)), np.ones(len(points), bool)
        for position, fits in zip(self.contract.paths(points), self.fits, strict=True):
            values += going * position.paid
            if fits is not None:
                rows = np.flatnonzero(going & (position.values > self.contract.least))
                rows = rows[position.values[rows] >= waiting(position.take(rows), fits)]
                values[rows], going[rows] = values[rows] + position.values[rows], False
        return Terms(values + going * np.maximum(position.values, 0))


@component
class LongstaffSchwartz(AbstractExercising):
    """A lower bound on a Bermudan price, from an exercise rule that is fitted on paths of its own."""

    pilot: int = key("The paths to fit the rule on.", default=65_536, least=2, most=10**8)
    knots: int = key("The hinges of the basis in the underlying.", default=8, least=2, most=200)

    offers: ClassVar = (Trait.EXERCISING, Trait.IN_PARTS)

    def _rule(self, run: Run, contract: Contract) -> list[Any]:
        *earlier, last = pilot_paths(run, contract, self.pilot)
        cash, rule = np.maximum(last.values, 0) + last.paid, list[Any]([None])
        for position in reversed(earlier):
            paying = position.take(rows := np.flatnonzero(position.values > contract.least))
            rule.append(
                fit(paying, cash[rows], self.knots, signed=bool(contract.party))
                if len(rows) >= min(_FEWEST_IN_THE_MONEY, len(cash))
                else None
            )
            if rule[-1]:
                cash[rows] = np.where(paying.values >= waiting(paying, rule[-1]), paying.values, cash[rows])
            cash += position.paid
        return rule[::-1]

    def estimate(self, run: Run) -> Estimate:
        contract = Contract(run.problem)
        rule = run.once("rule", lambda: self._rule(run, contract))
        series = Series(run, _Stopped(contract, rule), run.pipeline.sampler)
        found = one_bound(sampled(run, contract, series), "lower", contract)
        return following(run, found, series, partial(_Stopped, fits=rule), rule, _FEWEST_AGAIN)
