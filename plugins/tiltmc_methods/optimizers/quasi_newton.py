from typing import ClassVar

import numpy as np

from tiltmc import Oracle, Trait, Tuning, component, key
from tiltmc_methods.optimizers.second_moment import SecondMoment
from tiltmc_methods.pilots.climb import CLIMB, NOT_REACHED, paying_pilot


@component
class SaaQuasiNewton:
    """Minimise a pilot's second moment by L-BFGS, which suits thousands of parameters."""

    tolerance: float = key("Stop when no entry of the gradient is larger.", default=1e-6, above=0)
    iterations: int = key("The most steps.", default=200, least=1)
    climb: bool = key(CLIMB, default=True)

    needs: ClassVar = (Trait.TUNABLE, Trait.CONVEX)

    def tune(self, oracle: Oracle) -> Tuning:
        from scipy.optimize import Bounds, minimize

        pilot = paying_pilot(oracle, oracle.size, self.climb)
        if not pilot.hits:
            return Tuning(oracle.start, NOT_REACHED)
        found = minimize(
            SecondMoment.of(oracle.family, pilot).with_gradient,
            pilot.theta,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*(np.broadcast_to(end, len(pilot.theta)) for end in oracle.family.bounds)),
            options={"gtol": self.tolerance, "maxiter": self.iterations},
        )
        oracle.record(found.x)
        return Tuning(
            found.x,
            None if found.success else f"L-BFGS ended with: {found.message}. Allow more `iterations`.",
        )
