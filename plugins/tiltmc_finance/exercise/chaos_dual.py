"""An upper bound from a Wiener chaos martingale that starts when the option first pays (Lelong 2017, chapter 5).

The least sample average is biased low, and so is no bound. The bound comes from fresh paths.
"""

from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    Estimate,
    JobError,
    Points,
    Run,
    Series,
    Size,
    Stream,
    Terms,
    Trait,
    component,
    key,
    sample_until_done,
)
from tiltmc_finance.exercise.bounds import AbstractExercising, one_bound
from tiltmc_finance.exercise.chaos import Chaos, terms_of
from tiltmc_finance.exercise.contract import Contract

_MOST_NUMBERS = 5 * 10**6
_SOFTNESS = 0.03
_MOST_HALVINGS = 20
_PATIENCE = 6
_PATHS_FOR_A_TERM = 100


@attrs.frozen(eq=False)
class Dual:
    """Its rows are the greatest of the exercise values less the martingale, and the martingale's last value."""

    contract: Contract
    chaos: Chaos
    coefficients: Array

    @property
    def size(self) -> Size:
        return Size(self.chaos.dim, 2 * terms_of(self.chaos.dim, self.chaos.order - 1), rows=1024)

    def _parts(self, points: Points) -> tuple[Array, Array, Array, Any, Any]:
        contract, normals = self.contract, points.normals()
        positions = contract.positions(np.split(normals, contract.ends[:-1], axis=1), contract.start(len(points)))
        values = np.array([position.values for position in positions])
        started, expanded = np.logical_or.accumulate(values > 0), self.chaos.expanded(normals.T)
        steps = np.add.reduceat(self.chaos.increments(self.coefficients, *expanded), np.append(0, contract.ends[:-1]))
        martingale = np.cumsum(np.vstack([0 * steps[:1], steps * started[:-1]]), axis=0)
        started[-1] = True
        return np.where(started, values - martingale, -np.inf), martingale[-1], values[-1], started, expanded

    def __call__(self, points: Points) -> Terms:
        gains, last, *_ = self._parts(points)
        return Terms(np.stack([gains.max(axis=0), last]))

    def sums(self, softness: float | None, points: Points) -> Array:
        """Return a block's sums of the maximum, the European payoff and the objective, and then its gradient.

        With a `softness`, the objective's maximum is smoothed, and half the martingale's last value is added. That has
        mean 0, and stops the descent from exploiting a sample whose mean is not.
        """
        gains, last, european, started, expanded = self._parts(points)
        objective = top = gains.max(axis=0)
        if softness:
            shares = np.exp((gains - top) / softness)
            objective, shares = top + softness * np.log(shares.sum(axis=0)) + last / 2, shares / shares.sum(axis=0)
        else:
            shares = 1.0 * (np.arange(len(gains))[:, None] == gains.argmax(axis=0))
        weights = (np.cumsum(shares, axis=0)[:-1] - (0.5 if softness else 1)) * started[:-1]
        gradient = self.chaos.gradient(np.repeat(weights, np.diff(self.contract.ends, prepend=0), axis=0), *expanded)
        return np.concatenate([[top.sum(), european.sum(), objective.sum()], gradient])


@attrs.define(eq=False)
class _Descent:
    """Each evaluation draws the pilot again from its stream, so only coefficients and sums travel."""

    run: Run
    dual: Dual
    pilot: int
    stream: Stream

    def means(self, coefficients: Array, softness: float | None = None) -> Array:
        run, dual = self.run, attrs.evolve(self.dual, coefficients=coefficients)
        if run.spent > 0.6 or self.pilot > run.evaluations_left / 2:
            raise BudgetSpent("max_evaluations")
        run.evaluations += self.pilot
        blocks = run.blocks(
            partial(dual.sums, softness), dual.size, run.make("sampler", "pseudo"), self.stream, 0, self.pilot
        )
        return sum(blocks, np.zeros(1)) / self.pilot

    def _keep(self, coefficients: Array) -> None:
        self.dual = attrs.evolve(self.dual, coefficients=coefficients.copy())

    def polyak(self, steps: int, tolerance: float) -> None:
        """The paper's Algorithm 5.4.1, started from the value and gradient at 0, and with capped halvings."""
        means, halvings = self.means(self.dual.coefficients), 0
        for _ in range(steps):
            gradient = means[3:]
            if halvings > _MOST_HALVINGS or not gradient.any():
                return
            trial = self.dual.coefficients - 0.5**halvings * (means[0] - means[1]) / (gradient @ gradient) * gradient
            before, after = means, self.means(trial)
            halvings += not after[0] < before[0]
            if after[0] < before[0]:
                self._keep(trial)
                means = after
                if before[0] - after[0] <= tolerance * before[0]:
                    return

    def lbfgs(self, steps: int, tolerance: float) -> None:
        """Descend on the softened maximum, and keep the step that does best on paths held out."""
        from scipy.optimize import minimize

        held_out = attrs.evolve(self, pilot=max(self.pilot // 4, 1), stream=self.run.stream())
        scale, bounds = self.means(self.dual.coefficients)[0], list[float]()
        # Steps are short in an order whose terms are too many for the pilot, so that it is fitted last.
        units = scale / np.sqrt(1 + _PATHS_FOR_A_TERM * self.dual.chaos.peers / self.pilot)

        def objective(scaled: Array) -> tuple[float, Array]:
            means = self.means(units * scaled, _SOFTNESS * scale)
            return means[2] / scale, means[3:] * units / scale

        def judge(scaled: Array) -> None:
            bounds.append(held_out.means(units * scaled, 1e-9 * scale)[2])
            if bounds[-1] <= min(bounds):
                self._keep(units * scaled)
            elif len(bounds) - np.argmin(bounds) > _PATIENCE:
                raise StopIteration

        if scale > 0:
            judge(start := self.dual.coefficients)
            minimize(
                objective,
                start,
                jac=True,
                method="L-BFGS-B",
                callback=judge,
                options={"maxiter": steps, "ftol": tolerance},
            )


@component
class ChaosDual(AbstractExercising):
    """An upper bound on a Bermudan price, from a martingale in a Wiener chaos expansion (Lelong 2017)."""

    order: int = key("That of the expansion.", default=2, least=1, most=20)
    pilot: int = key("The paths that the coefficients are fitted on.", default=20_000, least=1, most=10**9)
    descent: Literal["l-bfgs", "polyak"] = key("L-BFGS on a softened maximum, or the paper's steps.", default="l-bfgs")
    iterations: int = key("The most steps of the descent.", default=60, least=1)
    tolerance: float = key("Stop when a step gains less than this share.", default=1e-4, above=0)

    needs: ClassVar = (*AbstractExercising.needs, Trait.GAUSSIAN)

    def check(self, model: Any) -> None:
        super().check(model)
        dim = model.noise.dim
        fitting = [order for order in range(1, self.order + 1) if terms_of(dim, order - 1) * dim <= _MOST_NUMBERS]
        if self.order not in fitting:
            size = f"{self.order} on {dim:,} normals has {terms_of(dim, self.order):,} coefficients"
            raise JobError(f"{size}, too many for memory. Try order {fitting[-1]}, or `primal-dual`.", "order")

    def _fitted(self, run: Run, dual: Dual) -> Array:
        descent = _Descent(run, dual, max(min(self.pilot, run.evaluations_left // 16), 1), run.stream())
        with suppress(BudgetSpent):
            (descent.polyak if self.descent == "polyak" else descent.lbfgs)(self.iterations, self.tolerance)
            run.diagnostics["in_sample"] = float(descent.means(descent.dual.coefficients)[0])
        return descent.dual.coefficients

    def estimate(self, run: Run) -> Estimate:
        contract = Contract(run.problem)
        if contract.start(1).flows is not None:
            raise JobError("it serves only options with no rebate; use `primal-dual`", "estimator")
        chaos = Chaos(contract.size.dim, self.order)
        dual = Dual(contract, chaos, np.zeros(terms_of(chaos.dim, self.order) - 1))
        dual = attrs.evolve(dual, coefficients=run.once("descent", lambda: self._fitted(run, dual)))
        estimate = one_bound(sample_until_done(run, Series(run, dual, run.pipeline.sampler)), "upper", contract)
        return attrs.evolve(estimate, parameter=dual.coefficients)
