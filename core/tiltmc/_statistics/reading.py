"""Read an estimate from a tally: the value, an honest interval, and the reasons to doubt it."""

import math
import sys
from collections.abc import Collection, Iterator
from typing import Protocol

import numpy as np

from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._base.traits import Trait
from tiltmc._protocols.estimate import Estimate, no_estimate
from tiltmc._statistics.tail import tail_index
from tiltmc._statistics.tally import Tally, unscaled

FEWEST_EFFECTIVE = 20  # under it, the error of the error passes a third
_FEWEST_CARRIERS = 25  # with more, the variance is steady whatever the tail's fit says
_SHOWN = 48  # enough for a picture of the tail
_HEAVY_TAIL = 0.55  # the variance is infinite from 0.5; the rest allows for the fit's noise
_FREEDOM_AFTER_STOPPING = 0.6  # lifts the coverage of runs on four scrambles from 90% to 95%
_ROUNDING = 4 * sys.float_info.epsilon  # what summing leaves of the last digits


class Goal(Protocol):
    """What an interval depends on in a job's settings. With no `samples`, the run stops on a tolerance."""

    @property
    def confidence(self) -> float: ...

    @property
    def samples(self) -> int | None: ...


def student(confidence: float, freedom: float) -> float:
    """Return the half-width of an interval in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def _nearly_unanimous(tally: Tally) -> bool:
    """Whether a few samples hold all the distance from the greatest term, or from the least."""
    gap = min(tally.high - tally.terms.mean, tally.terms.mean - tally.low)
    few = min(FEWEST_EFFECTIVE, tally.count / 10)
    return (tally.count * gap) ** 2 < few * (tally.terms.squares + tally.count * gap * gap)


def standard_error(tally: Tally, traits: Collection[str]) -> float:
    """Return the standard error of the tally's mean, in the tally's units."""
    groups = tally.independent()
    squared = groups.squares / (groups.count - 1) / groups.count
    if Trait.CONTINUOUS not in traits:
        # At a jump each replicate takes one of a few values, and all can agree by accident.
        # And under a tilt so good that every sample meets the event, the next may yet miss it.
        low = min(tally.low, 0.0) if Trait.EVENT in traits else tally.low
        squared += 2 * ((tally.high - low) / tally.count) ** 2
    elif tally.growing and len(tally.largest) > groups.count:
        # Where terms are unbounded, each replicate's largest sets the error, and all may be small by chance.
        # The spacing of the next largest is steadier.
        deep = min(4 * groups.count, len(tally.largest))
        scale = (tally.largest[-groups.count] - tally.largest[-deep]) / math.log(deep / groups.count)
        squared = max(squared, groups.count * (scale / tally.count) ** 2)
    if _nearly_unanimous(tally):
        # Rarer samples than those few may differ by as much as the value itself.
        squared = max(squared, (tally.terms.mean / tally.count) ** 2)
    return max(math.sqrt(squared), _ROUNDING * abs(tally.terms.mean))


def _diagnostics(tally: Tally) -> Table:
    spread = np.maximum(tally.largest - abs(tally.terms.mean), 0)
    fourth = float(np.sum(spread**4))
    return {
        "hits": tally.hits,
        "effective_samples": tally.absolute_sum**2 / tally.sum_of_squares(),
        "variance_carriers": min(tally.terms.squares**2 / fourth, tally.count) if fourth else tally.count,
        "tail_index": tail_index(tally.largest, tally.count),
        "largest_share": float(tally.largest[-1]) / tally.absolute_sum,
        "largest_shares": tally.largest[-_SHOWN:] / tally.absolute_sum,
        "log_largest": math.log(tally.largest[-1]) + tally.exponent * math.log(2),
        "log10_value": math.log10(abs(tally.terms.mean)) + tally.exponent * math.log10(2) if tally.terms.mean else None,
    }


def _doubts(value: float, found: Table) -> Iterator[Notice]:
    if (found["tail_index"] or 0) > _HEAVY_TAIL and found["variance_carriers"] < _FEWEST_CARRIERS:
        yield Notice(
            "heavy-weights",
            f"The weighted values have a tail index of {found['tail_index']:.2f}; above 0.5 their variance is "
            "infinite, and the error is understated. Use a measure with wider tails, or leave the method to `auto`.",
            doubts=True,
        )
    if found["effective_samples"] < FEWEST_EFFECTIVE:
        yield Notice(
            "few-hits",
            f"The answer rests on about {found['effective_samples']:.0f} effective samples, too few to judge "
            "its error. Allow more samples, or leave the method to `auto`.",
            doubts=True,
        )
    if found["log10_value"] is not None and not sys.float_info.min <= abs(value) < math.inf:
        code = "underflow" if abs(value) < 1 else "overflow"
        yield Notice(
            code,
            f"The value {code}s a 64-bit float. Its log10 is {found['log10_value']:.2f}, which is in "
            "`diagnostics.log10_value`. Use that, or rescale the payoff.",
            doubts=True,
        )


def _unanimous(tally: Tally, confidence: float, traits: Collection[str]) -> Estimate:
    """All terms are equal, so only the binomial law limits the share that might differ."""
    value = unscaled(tally.terms.mean, tally.exponent)
    share = -math.expm1(math.log1p(-confidence) / tally.count)
    reach = share * (abs(value) or 1.0)
    low, high = value - reach, value + reach
    if Trait.EVENT in traits:
        low, high = max(low, 0.0), min(high, 1.0)
    if tally.hits:
        message = f"All {tally.count:,} samples agree. The interval allows for a share of {share:.1g} that differ."
        notice = Notice("all-agree", f"{message} If rarer outcomes matter, estimate them as a job of their own.")
    else:
        message = (
            f"None of {tally.count:,} samples paid, so the value is not known to be 0: under the law that was "
            f"sampled, the chance of paying is only shown to be below {share:.1g}. Check the payoff; if it is "
            "just rare, give it a score and leave the method to `auto`."
        )
        notice = Notice("no-hits", message, doubts=True)
    stderr = reach / student(confidence, math.inf)
    return Estimate(
        value=value,
        stderr=stderr,
        interval=(low, high),
        samples=tally.count,
        diagnostics={"hits": tally.hits} | ({"log_largest": math.log(abs(value))} if value else {}),
        notices=(notice,),
    )


def _freedom(tally: Tally, carriers: float, settings: Goal) -> float:
    """Return the degrees of freedom of the error."""
    freedom: float = tally.independent().count - 1
    if not tally.growing:
        freedom = min(freedom, 2 * max(carriers, 3))
    return after_stopping(freedom, settings)


def after_stopping(freedom: float, settings: Goal) -> float:
    """A run that stops on a tolerance tends to stop when its error is underestimated."""
    return freedom if settings.samples else freedom * _FREEDOM_AFTER_STOPPING


def read(tally: Tally | None, settings: Goal, traits: Collection[str]) -> Estimate:
    """Return what a tally shows about the mean of a problem with these traits."""
    if tally is None or tally.independent().count < 2:
        return no_estimate()
    if tally.low == tally.high:
        return _unanimous(tally, settings.confidence, traits)
    error = standard_error(tally, traits)
    value, stderr = unscaled(tally.terms.mean, tally.exponent), unscaled(error, tally.exponent)
    found = _diagnostics(tally)
    found["student_t"] = student(settings.confidence, _freedom(tally, found["variance_carriers"], settings))
    reach = stderr * found["student_t"]
    if isinstance(tally.replicates, np.ndarray):
        gaps = (tally.replicates - tally.replicates.mean()) ** 2
        found["worst_replicate_share"] = float(gaps.max() / gaps.sum()) if gaps.any() else 0.0
    found["relative_error"] = error / abs(tally.terms.mean) if tally.terms.mean else math.inf
    return Estimate(
        value=value,
        stderr=stderr,
        interval=(value - reach, value + reach),
        samples=tally.count,
        variance_crude=tally.variance_crude(),
        diagnostics=found,
        notices=tuple(_doubts(value, found)),
    )
