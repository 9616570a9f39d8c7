from typing import Any, ClassVar

import numpy as np

from tiltmc import Array, Oracle, Trait, Tuning, component, key
from tiltmc_methods.optimizers.second_moment import SecondMoment
from tiltmc_methods.pilots.climb import CLIMB, NOT_REACHED, paying_pilot

_MOST_DENSE = 256  # beyond it, conjugate gradients beat forming the Hessian
_RIDGE = 1e-10  # keeps a flat direction solvable


def _direction(jacobian: Any, shares: Array, gradient: Array, curvature: Array) -> Array:
    """Solve with the Hessian: the curvature, plus the covariance of the samples' gradients."""
    size = len(gradient)
    if size <= _MOST_DENSE and isinstance(jacobian, np.ndarray):
        hessian = (jacobian.T * shares) @ jacobian - np.outer(gradient, gradient)
        hessian += curvature if curvature.ndim == 2 else np.diag(curvature)
        return np.linalg.solve(hessian + _RIDGE * np.eye(size), -gradient)
    from scipy.sparse.linalg import LinearOperator, cg

    def product(v: Array) -> Array:
        curved = curvature @ v if curvature.ndim == 2 else curvature * v
        return curved + _RIDGE * v + jacobian.T @ (shares * (jacobian @ v)) - gradient * (gradient @ v)

    diagonal = (np.diag(curvature) if curvature.ndim == 2 else curvature) + _RIDGE
    hessian, scaling = (LinearOperator((size, size), f, dtype=float) for f in (product, lambda v: v / diagonal))
    return cg(hessian, -gradient, rtol=1e-4, maxiter=100, M=scaling)[0]


def minimise(objective: SecondMoment, theta: Array, tolerance: float = 1e-6, iterations: int = 100) -> Tuning:
    """Take Newton steps, halved until they descend, inside the family's bounds."""
    family = objective.family
    low, high = family.bounds
    value, shares = objective(theta)
    for _ in range(iterations):
        jacobian = family.jacobian(theta, objective.statistics)
        gradient = jacobian.T @ shares
        free = ~(((theta <= low) & (gradient > 0)) | ((theta >= high) & (gradient < 0)))
        if np.linalg.norm(gradient[free]) <= tolerance:
            return Tuning(theta)
        curvature = family.curvature(theta, objective.statistics, shares)
        step = np.zeros_like(theta)
        if free.all():
            step = _direction(jacobian, shares, gradient, curvature)
        else:
            inner = curvature[np.ix_(free, free)] if curvature.ndim == 2 else curvature[free]
            step[free] = _direction(jacobian[:, free], shares, gradient[free], inner)
        if -gradient @ step <= 1e-14 * max(abs(value), 1):  # all that is left to gain is rounding
            return Tuning(theta)
        for length in 0.5 ** np.arange(40):
            trial = np.clip(theta + length * step, low, high)
            trial_value, trial_shares = objective(trial)
            if trial_value < value:
                break
        else:
            return Tuning(theta, "Newton's method found no way down; try `cross-entropy`.")
        theta, value, shares = trial, trial_value, trial_shares
    return Tuning(theta, "Newton's method used all of its `iterations`; allow more.")


@component
class SaaNewton:
    """Minimise a pilot's second moment by Newton's method (Jourdain and Lelong 2009)."""

    tolerance: float = key("Stop when the gradient is this short.", default=1e-6, above=0)
    iterations: int = key("The most Newton steps.", default=100, least=1)
    climb: bool = key(CLIMB, default=True)

    needs: ClassVar = (Trait.TUNABLE, Trait.CONVEX)

    def tune(self, oracle: Oracle) -> Tuning:
        pilot = paying_pilot(oracle, oracle.size, self.climb)
        if not pilot.hits:
            return Tuning(oracle.start, NOT_REACHED)
        tuning = minimise(SecondMoment.of(oracle.family, pilot), pilot.theta, self.tolerance, self.iterations)
        oracle.record(tuning.theta)
        return tuning
