"""Try candidates on fresh samples.

No choice wins everywhere: a shift can even hurt Sobol points. Trials are judged by their errors at equal sample
counts, never by the clock, so that a seed fixes the result.
"""

import math
from collections.abc import Sequence

import attrs

from tiltmc import Candidate, Estimate, Run, Series
from tiltmc_methods.exploration.lines import Shape
from tiltmc_methods.selection.audit import Missed, judged, log_stderr
from tiltmc_methods.selection.laws import integrand_of, sampler_of

FIRST_TRIAL = 1024  # 64 points for each of 16 scrambles
LONGEST_TRIAL = 2**16  # a longer one would seldom change the winner
_LONGEST_PATH = 64_000  # a tilt whose paths take more steps is of no use
_SHARE_OF_WORK, _SHARE_OF_BUDGET = 1 / 4, 0.1  # more than a close rival could win back
_FEWEST_EFFECTIVE = 50  # a margin over the 20 at which a result is doubted
_MORE_THAN_ROUNDING = 1e-7  # the root of the precision, to which conditioning finds its crossings


def passes(estimate: Estimate) -> bool:
    doubts = estimate.doubts - {"underflow", "overflow"}
    return not doubts and estimate.diagnostics.get("effective_samples", math.inf) >= _FEWEST_EFFECTIVE


def samples_needed(run: Run, estimate: Estimate) -> float:
    """Guess the final sample count, supposing an error that falls as n**-0.75."""
    tolerance = run.settings.tolerance(estimate.value)
    if run.settings.samples or not tolerance:
        return run.settings.samples or 0
    return estimate.samples * min(estimate.half_width / tolerance, 1e9) ** (4 / 3)


@attrs.define(eq=False)
class Trial:
    """A candidate with the estimate of its trial, which has no samples if the budget left no room for one.

    It is `outrun` if its rivals went on to a larger trial. `missed` is what the audit found it to miss.
    """

    candidate: Candidate
    estimate: Estimate
    outrun: bool = False
    missed: Missed | None = None

    @property
    def fault(self) -> str | None:
        """Why it cannot be trusted."""
        estimate = self.estimate
        if self.missed:
            return "it misses a region"
        if not passes(estimate):
            return f"it failed its checks ({', '.join(sorted(estimate.doubts)) or 'few-hits'})"
        # Where a line takes all the noise, only rounding is left, and that has no error bar.
        spent = self.candidate.line is not None and estimate.diagnostics.get("relative_error", 0) <= _MORE_THAN_ROUNDING
        return "it left only rounding to sample" if spent else None

    @property
    def passed(self) -> bool:
        return not self.fault

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The best is the least. A failed trial's error is no guide, so the samples behind it count instead."""
        estimate, cost = self.estimate, Shape(**shape).evaluations if (shape := self.candidate.shape) else 1
        if not (self.passed and estimate.diagnostics.get("hits")):
            return not self.passed, self.outrun, -estimate.diagnostics.get("effective_samples", 0)
        return False, self.outrun, log_stderr(estimate) + math.log(estimate.samples * cost) / 2


def tried(run: Run, candidate: Candidate, samples: int, max_steps: int = _LONGEST_PATH) -> Trial:
    """Try one candidate on so many samples, or on fewer if the budget is short."""
    series = Series(run, integrand_of(run, candidate, max_steps), sampler_of(run, candidate))
    series.extend(max(min(samples, run.evaluations_left // 16), 2))
    return Trial(candidate, judged(series.read(), candidate.probes or ()))


def trial(run: Run, candidates: Sequence[Candidate], size: int = FIRST_TRIAL, patience: int = 4096) -> list[Trial]:
    """Return a trial of each candidate, the best first. Close rivals go on to larger ones while the job is much larger.

    While none passes its checks, all go on, up to `patience` samples.
    """
    series = {one: Series(run, integrand_of(run, one, _LONGEST_PATH), sampler_of(run, one)) for one in candidates}
    # Untried, the first that needs no closed form stands.
    trials = {one: Trial(one, run.read(None), outrun=one.line is not None) for one in candidates}
    allowance = _SHARE_OF_BUDGET * run.evaluations_left
    size = size if len(candidates) * size <= allowance else FIRST_TRIAL
    while 0 < len(candidates) * size <= allowance and not run.out_of_time:
        for earlier in trials.values():
            earlier.outrun = True
        for one in candidates:
            series[one].extend(size)
            trials[one] = latest = Trial(one, judged(series[one].read(), one.probes or ()))
            if latest.passed and samples_needed(run, latest.estimate) <= 2 * FIRST_TRIAL:
                return [latest, *(attrs.evolve(other, outrun=True) for other in trials.values() if other is not latest)]
        ranked = sorted((trials[one] for one in candidates), key=lambda trial: trial.rank)
        best, size = ranked[0], 4 * size
        candidates = [one.candidate for one in ranked if not best.passed or _is_close(one, best)]
        worthwhile = best.passed and 1 < len(candidates) <= _SHARE_OF_WORK * samples_needed(run, best.estimate) / size
        if not (worthwhile and size <= LONGEST_TRIAL if best.passed else size <= patience):
            break
    return sorted(trials.values(), key=lambda trial: trial.rank)


def _is_close(rival: Trial, best: Trial) -> bool:
    if not rival.estimate.diagnostics.get("hits") or not (rival.passed or rival.candidate.line is None):
        return False
    return log_stderr(rival.estimate) <= log_stderr(best.estimate) + math.log(2)
