"""What a run may spend, and what it has spent."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import attrs

from tiltmc._base.notice import Notice
from tiltmc._config.job import Settings
from tiltmc._protocols.estimate import Estimate

_RESERVED_TIME = 0.1  # a search costs far less than the sampling of any job that runs out of time


@attrs.define(eq=False)
class Budget:
    """`evaluations` counts those of the payoff, and `reserved` holds some back from sampling, with some time.

    `work` counts the numbers that the samples go through. The stage under way must end by `time_share` of the time.
    `runs` counts those of a solver, by how they went.
    """

    settings: Settings
    evaluations: int = 0
    reserved: int = 0
    work: int = 0
    time_share: float = 1.0
    runs: Counter[str] = attrs.field(factory=Counter)
    _started: float = attrs.field(factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def allowed(self) -> int:
        return self.settings.max_evaluations or 10**18

    @property
    def evaluations_left(self) -> int:
        return self.allowed - self.evaluations - self.reserved

    @property
    def spent(self) -> float:
        """The share that is gone of the time or the evaluations, whichever is greater."""
        return max(self.evaluations / self.allowed, self.seconds / self.settings.max_seconds)

    @property
    def seconds_left(self) -> float:
        return self.time_share * self.settings.max_seconds - self.seconds

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= _RESERVED_TIME * bool(self.reserved) * self.settings.max_seconds

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """End all blocks once this share of `max_seconds` is gone, so that the rest is left for an estimate."""
        kept, self.time_share = self.time_share, min(share, self.time_share)
        try:
            yield
        finally:
            self.time_share = kept

    def short(self, estimate: Estimate) -> Estimate:
        """Return the estimate with a notice that a budget ran out, and of how far it got."""
        settings, budget = self.settings, "max_seconds" if self.out_of_time else "max_evaluations"
        short = f"at a half-width of {estimate.half_width:.3g}, with {settings.tolerance(estimate.value):.3g} asked for"
        short = f"after {estimate.samples:,} of {settings.samples:,} samples" if settings.samples else short
        message = f"`{budget}` ran out {short if estimate.samples else 'at once'}. Raise it, or ask for less."
        return estimate.noting(Notice("budget", message, doubts=settings.costly))
