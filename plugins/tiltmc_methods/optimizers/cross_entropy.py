"""The cross-entropy method (Nobile, lecture 6): fit the family to samples weighted by |payoff| * weight."""

from typing import ClassVar

from tiltmc import Oracle, Trait, Tuning, component, key
from tiltmc_methods.numerics.weights import effective_size, log_terms, normalised, tempered
from tiltmc_methods.pilots.climb import CLIMB, ELITE_SHARE, NOT_REACHED, paying_pilot

_ENOUGH_SHARE = 0.02  # a usual pilot is then worth 300 even samples


@component
class CrossEntropy:
    """Fit the measure to the ideal law by weighted likelihood, after climbing the levels of the score."""

    elite: float = key("The share of each batch that sets the next level.", default=ELITE_SHARE, above=0, below=1)
    shrink: bool = key("Drop what a batch cannot tell from noise, as high dimension demands.", default=True)
    rounds: int = key("The most fits; it stops sooner once the weights are even enough.", default=4, least=1)
    climb: bool = key(CLIMB, default=True)

    needs: ClassVar = (Trait.TUNABLE,)

    def tune(self, oracle: Oracle) -> Tuning:
        batch = paying_pilot(oracle, oracle.size, self.climb, self.elite, self.shrink)
        for remaining in reversed(range(self.rounds)):
            if not batch.hits:
                return Tuning(batch.theta, NOT_REACHED)
            paying = batch.paying()
            weights = normalised(log_terms(paying))
            settled = effective_size(weights) >= _ENOUGH_SHARE * len(batch)
            if self.shrink and not settled:
                weights = tempered(log_terms(paying), min(len(paying) / 4, 50))
            theta = oracle.family.fit(batch.theta, paying.statistics, weights, self.shrink)
            oracle.record(theta)
            if settled or not remaining:
                break
            batch = oracle.draw(theta, oracle.size)
        uneven = (
            "Its weights stayed uneven, so this measure may not suit the payoff; allow more `rounds`, or use `auto`."
        )
        return Tuning(theta, None if settled or self.rounds == 1 else uneven)
