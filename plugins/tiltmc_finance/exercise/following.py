"""What a fitted rule of exercise gives beside the value: sensitivities, and a contract's payments over time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    Estimate,
    ItemizedPayoff,
    Layout,
    Part,
    Paths,
    Points,
    Problem,
    Run,
    Series,
    Size,
    cash_flow_table,
    supports,
)
from tiltmc_finance.exercise.contract import Contract
from tiltmc_finance.exercise.regression import waiting


@attrs.frozen(eq=False)
class _Followed:
    """A model, its payoff and their law in one. The noise is the points themselves, and the value the first row."""

    contract: Contract
    integrand: Any

    @property
    def dim(self) -> int:
        return self.integrand.size.dim

    @property
    def noise(self) -> Size:
        return self.integrand.size

    @property
    def layout(self) -> Layout:
        return self.contract.problem.model.layout

    def draw(self, theta: Array, points: Points) -> tuple[Points, None]:
        return points, None

    def paths(self, points: Points) -> Paths:
        *_, last = self.contract.paths(points)
        terms = np.atleast_2d(self.integrand(points).values)[0] * (self.contract.party or 1)
        return Paths(self.layout, last.state[: self.layout.shape[0]].T, memory={"terms": terms})

    def values(self, paths: Paths) -> Array:
        return paths.memory["terms"]


def _followed(integrand_for: Callable[[Contract], Any], problem: Problem) -> Problem:
    return Problem(both := _Followed(contract := Contract(problem), integrand_for(contract)), both)


def _flows(contract: Contract, rule: list[Any], points: Points) -> tuple[Array, Array]:
    going, rows = np.ones(len(points), bool), []
    for date, (position, fits) in enumerate(zip(contract.paths(points), rule, strict=True)):
        may_choose = fits is not None or date == len(rule) - 1
        taken = going & may_choose & (position.values >= waiting(position, fits))
        paid = np.where(taken, position.values, 0) + going * position.paid
        rows.append([contract.party * paid, ending := taken | (going & position.switched)])
        going &= ~ending
    times = contract.problem.payoff.times
    return times, np.array(rows)[np.searchsorted(contract.times, times - 1e-8)].swapaxes(0, 1)


def following(
    run: Run, found: Estimate, series: Series, integrand_for: Callable[[Contract], Any], rule: list[Any], fewest: int
) -> Estimate:
    """Add what lets the sensitivities follow the same rule for moved keys, on `fewest` paths or more.

    The rule is best, or nearly so, which is why its own change does not matter to first order.
    """
    if not found.samples or found.status == "interrupted":
        return found
    problem, sides = _followed(integrand_for, run.problem), [side["value"] for side in found.fields.values()]
    samples = series.samples if run.settings.samples else max(series.samples, fewest)
    part = Part(problem.tilted(problem.model, np.empty(0)), series.stream, samples, partial(_followed, integrand_for))
    fields = dict(found.fields)
    if supports(run.problem.payoff, ItemizedPayoff):
        contract = problem.model.contract
        table = run.once("cash flows", lambda: cash_flow_table(run, partial(_flows, contract, rule), contract.size))
        fields["cash_flows"] = table or None
    return attrs.evolve(found, parts=[attrs.evolve(part, gap=max(sides) - min(sides))] if sides else (), fields=fields)
