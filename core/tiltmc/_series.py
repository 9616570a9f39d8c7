"""The block loop: the mean of one integrand, over as many samples as are asked for."""

from functools import partial

import attrs

from tiltmc._estimate import Estimate
from tiltmc._problem import Integrand
from tiltmc._protocols import Replicates, Sampler
from tiltmc._random import Points, Stream
from tiltmc._run import Run
from tiltmc._tally import Tally


def _summarise(integrand: Integrand, replicates: Replicates, points: Points) -> tuple[Tally, int]:
    terms = integrand(points)
    return Tally.of(terms, replicates), terms.evaluations or len(points)


@attrs.define(eq=False)
class Series:
    """Samples of one integrand from one stream. Memory does not grow with their number.

    `cost` is the most evaluations that one sample takes.
    """

    run: Run
    integrand: Integrand
    sampler: Sampler
    stream: Stream = attrs.field(default=attrs.Factory(lambda self: self.run.stream(), takes_self=True))
    cost: int = 1
    tally: Tally | None = None

    @property
    def samples(self) -> int:
        return self.tally.count if self.tally else 0

    @property
    def replicates(self) -> Replicates:
        return self.sampler.replicates

    def extend(self, samples: int) -> None:
        """Sample on until there are `samples` in all, or a budget runs out."""
        task = partial(_summarise, self.integrand, self.replicates)
        stop = int(min(samples, self.samples + self.run.evaluations_left / self.cost))
        for tally, cost in self.run.blocks(task, self.integrand.dim, self.sampler, self.stream, self.samples, stop):
            self.run.evaluations += cost
            self.tally = self.tally.merge(tally) if self.tally else tally
            if self.run.out_of_time:
                break

    def read(self) -> Estimate:
        return self.run.read(self.tally)
