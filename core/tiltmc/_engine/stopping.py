"""When to stop sampling."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import attrs

from tiltmc._base.abilities import supports
from tiltmc._base.notice import Notice
from tiltmc._config.job import Settings
from tiltmc._engine.run import Run
from tiltmc._protocols.estimate import Estimate, Status
from tiltmc._protocols.sampler import Replicates

_FIRST_LOOK = 2048  # before it, the checks of the tail have too little to go on
_FEWEST_REPLICATES = 32  # Student's t is then within 4% of the normal
_SAMPLES_TO_FIND_A_HIT = 2**21  # about a second of cheap samples; beyond, a tilt is needed
_SAMPLES_TO_LEAVE_ZERO = 2**18  # within 4 errors of 0 here, 1% would take billions
_GROWTH_TO_CLEAR_A_DOUBT = 8  # a doubt that outlasts three doublings is real
_MOST_GAP = 6.0  # standard errors; no honest run's many looks reach it
_CLEARED_BY_SAMPLING = {"few-hits", "heavy-weights"}


class Accumulator(Protocol):
    """An estimate that more samples improve. `Series` is the usual one."""

    @property
    def samples(self) -> int: ...

    @property
    def replicates(self) -> Replicates: ...

    def extend(self, samples: int) -> None:
        """Sample on until there are `samples` in all, or a budget runs out."""

    def read(self) -> Estimate: ...


class _LookingAhead(Protocol):
    def looking_ahead(self, following: Callable[[int], int]) -> AbstractContextManager[None]: ...


def _looks(replicates: Replicates, first: int, total: int | None) -> Iterator[int]:
    """Yield the sample counts at which to look at the error.

    Growing replicates are best at powers of two, and their error is too noisy to look at more often.
    """
    size = replicates.size
    fewest = 1 if replicates.growing else _FEWEST_REPLICATES
    groups = 1 << (max(-(-first // size), fewest) - 1).bit_length()
    last = total and max(-(-total // size), 1 if replicates.growing else 2)
    while not last or groups < last:
        yield groups * size
        groups += groups if replicates.growing or last else 1 << (groups.bit_length() - 3)
    yield last * size


def _precise(estimate: Estimate, settings: Settings) -> bool:
    if "underflow" in estimate.doubts or "overflow" in estimate.doubts:
        reach = estimate.diagnostics["relative_error"] * estimate.diagnostics["student_t"]
        return bool(settings.abs_tol or reach <= (settings.rel_tol or 0))
    return estimate.half_width <= settings.tolerance(estimate.value) and "no-hits" not in estimate.doubts


def _hopeless(estimate: Estimate, settings: Settings) -> Estimate | None:
    """Return the final estimate if sampling on is not going to meet the tolerance."""
    if any(notice.final for notice in estimate.notices):
        return estimate
    if "no-hits" in estimate.doubts:
        return estimate if estimate.samples >= _SAMPLES_TO_FIND_A_HIT else None
    near_zero = abs(estimate.value) < 4 * estimate.stderr and not estimate.doubts
    if near_zero and not settings.abs_tol and estimate.samples >= _SAMPLES_TO_LEAVE_ZERO:
        message = "The value cannot be told from 0, so a relative tolerance cannot be met. Set `abs_tol`."
        return estimate.noting(Notice("near-zero", message))
    return None


def _compared(estimate: Estimate, earlier: list[Estimate]) -> Estimate:
    """Compare the estimate with that from the first half of its samples, or fewer."""
    stage = next((e for e in reversed(earlier) if 0 < 2 * e.samples <= estimate.samples and not e.doubts), None)
    if stage is None or not estimate.stderr > 0:
        return estimate
    error = max(stage.stderr, estimate.stderr * (estimate.samples / stage.samples) ** 0.5)
    gap = abs(estimate.value - stage.value) / error
    message = (
        f"The first {stage.samples:,} samples gave {stage.value:.6g}, which is {gap:.0f} standard errors from the "
        "final value. Check that the payoff depends on nothing but its input, and is safe in threads."
    )
    return estimate.noting(*[Notice("disagreement", message, doubts=True)] * (gap > _MOST_GAP), disagreement=gap)


def _ended(estimate: Estimate, status: Status) -> Estimate:
    return attrs.evolve(estimate, status=status)


def sample_until_done(run: Run, accumulator: Accumulator, first: int = _FIRST_LOOK) -> Estimate:
    """Sample until the job's tolerance, sample count or budget is reached, or the user interrupts.

    The error is first looked at after about `first` samples. Where the tolerance is met but the interval
    is in a doubt that more samples may clear, sampling goes on for a while.
    """

    def following(samples: int) -> int:
        return next((look for look in _looks(accumulator.replicates, first, run.settings.samples) if look > samples), 0)

    with accumulator.looking_ahead(following) if supports(accumulator, _LookingAhead) else nullcontext():
        return _sampled(run, accumulator, first)


def _sampled(run: Run, accumulator: Accumulator, first: int) -> Estimate:
    settings = run.settings
    first_precise = 0
    earlier: list[Estimate] = []
    try:
        for target in _looks(accumulator.replicates, first, settings.samples):
            accumulator.extend(target)
            estimate = _compared(accumulator.read(), earlier)
            earlier.append(estimate)
            run.report(estimate)
            run.trace(estimate)
            spent = accumulator.samples < target or run.out_of_time
            if settings.samples:
                if accumulator.samples >= settings.samples and estimate.samples:
                    return _ended(estimate, "completed")
            elif _precise(estimate, settings):
                first_precise = first_precise or target
                patient = estimate.doubts & _CLEARED_BY_SAMPLING and target < _GROWTH_TO_CLEAR_A_DOUBT * first_precise
                if spent or not patient:
                    return _ended(estimate, "converged")
            elif final := _hopeless(estimate, settings):
                return final
            if spent:
                break
    except KeyboardInterrupt:
        return _ended(accumulator.read(), "interrupted")
    return run.short(estimate)
