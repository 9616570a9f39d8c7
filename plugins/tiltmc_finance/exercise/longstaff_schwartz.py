"""A lower bound: the value, on fresh paths, of a rule fitted by regression (Longstaff and Schwartz 2001)."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Estimate, Points, Run, Series, Size, Terms, component, key
from tiltmc_finance.exercise.bounds import AbstractExercising, one_bound, pilot_paths, sampled
from tiltmc_finance.exercise.contract import Contract
from tiltmc_finance.exercise.regression import fit, waiting

_FEWEST_IN_THE_MONEY = 16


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
            if fits is not None:
                rows = np.flatnonzero(going & (position.values > 0))
                rows = rows[position.values[rows] >= waiting(position.take(rows), fits)]
                values[rows], going[rows] = position.values[rows], False
        return Terms(np.where(going, position.values, values))


@component
class LongstaffSchwartz(AbstractExercising):
    """A lower bound on a Bermudan price, from an exercise rule that is fitted on paths of its own."""

    pilot: int = key("The paths to fit the rule on.", default=65_536, least=2, most=10**8)
    knots: int = key("The hinges of the basis in the underlying.", default=8, least=2, most=200)

    def _rule(self, run: Run, contract: Contract) -> list[Any]:
        *earlier, last = pilot_paths(run, contract, self.pilot)
        cash, rule = last.values.copy(), list[Any]([None])
        for position in reversed(earlier):
            paying = position.take(rows := np.flatnonzero(position.values > 0))
            rule.append(
                fit(paying, cash[rows], self.knots) if len(rows) >= min(_FEWEST_IN_THE_MONEY, len(cash)) else None
            )
            if rule[-1]:
                cash[rows] = np.where(paying.values >= waiting(paying, rule[-1]), paying.values, cash[rows])
        return rule[::-1]

    def estimate(self, run: Run) -> Estimate:
        contract = Contract(run.problem)
        stopped = _Stopped(contract, run.once("rule", lambda: self._rule(run, contract)))
        return one_bound(sampled(run, contract, Series(run, stopped, run.pipeline.sampler)), "lower", contract.at_once)
