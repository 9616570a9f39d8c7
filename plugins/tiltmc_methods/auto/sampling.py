"""Estimate by the candidate that was chosen."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import attrs

from tiltmc import Array, Candidate, Estimate, Notice, Run, Series, Trait, sample_until_done
from tiltmc_methods.exploration.lines import Shape
from tiltmc_methods.samplers.sobol import Sobol
from tiltmc_methods.selection.audit import judged, searchable, searched, widened
from tiltmc_methods.selection.laws import conditioned, integrand_of, law_of, measure_names, method_of, sampler_of

_FIRST_LOOK = 2048  # as for any estimator
_LATE_LOOK = 8192  # where the error rests on a few terms or scrambles, which a shorter run may not meet
_SMOOTH_SCRAMBLES, _CAUTION = 32, 1.2  # with 16 and 1, intervals of conditioned payoffs cover too seldom


@attrs.define(eq=False)
class _Cautious(Series):
    """On a very smooth function, rare scrambles carry much of the error. So it takes more, and a wider error too.

    The error is at least `unseen` times the value, over the number of samples.
    """

    unseen: float = 0.0

    def read(self, row: int = 0) -> Estimate:
        found = super().read(row)
        if not found.stderr > 0:
            return found
        factor = max(_CAUTION, self.unseen * abs(found.value) / max(found.samples, 1) / found.stderr)
        reach = factor * found.half_width
        return attrs.evolve(found, stderr=factor * found.stderr, interval=(found.value - reach, found.value + reach))


@attrs.define(eq=False)
class _Probed(Series):
    probes: Sequence[Mapping[str, Array]] = ()

    def read(self, row: int = 0) -> Estimate:
        return widened(super().read(row), self.probes)


def _checked(found: Estimate, candidate: Candidate) -> Estimate:
    message = (
        f"The samples gave {found.value:.3g}, but a search found regions worth at least {candidate.floor:.3g}. The "
        "score leads away from them; scale the event's margins alike, or estimate each part as a job of its own."
    )
    short = candidate.floor > abs(found.value) + 3 * found.stderr
    return judged(found, candidate.probes or ()).noting(*[Notice("missed-region", message, doubts=True)] * short)


def handed_over(run: Run, fallback: Candidate, why: str) -> Estimate:
    run.measure, method = None, method_of(run, estimator=str(fallback.estimator), sampler="pseudo")
    run.diagnostics |= {"choice": f"{fallback.words}: {why}", "method": method}
    return _checked(run.make("estimator", fallback.estimator).estimate(run), fallback)


def sampled(run: Run, candidate: Candidate) -> Estimate:
    names, sampler, first = measure_names(candidate), sampler_of(run, candidate), _FIRST_LOOK
    series: Callable[..., Series] = partial(_Probed, probes=candidate.probes or ())
    if candidate.line is not None and "sampler" not in run.pipeline.named:
        sampler, series, first = Sobol(scrambles=_SMOOTH_SCRAMBLES), _Cautious, _LATE_LOOK
        run.stream()  # checkpoints of format 1 hold these samples under the second stream
    elif candidate.stepwise and (run.settings.sensitivities or (names != "none" and not candidate.bounded)):
        first = _LATE_LOOK
    elif candidate.conditioned and (rest := conditioned(run.problem)) and Trait.CONTINUOUS not in rest.traits:
        # What is left may be a count alone. All scrambles then agree, and all leave out the counts too rare to draw.
        series, first = partial(_Cautious, unseen=2.0), _LATE_LOOK
    own = {"sampler": "pseudo"} if candidate.stepwise and "sampler" not in run.pipeline.named else {}
    run.diagnostics["method"] = method_of(run, measure=names, **own)
    if candidate.shape:
        series = partial(_Cautious, unseen=(shape := Shape(**candidate.shape)).unseen, cost=shape.evaluations)
    samples = series(run, integrand_of(run, candidate), sampler)
    if candidate.branches:
        return _checked(sample_until_done(run, samples, first), candidate)
    law = law_of(run, candidate)

    def sample() -> Estimate:
        found = _checked(sample_until_done(run, samples, first), candidate)
        crude = candidate.variance_crude or found.variance_crude
        return attrs.evolve(found, law=law, variance_crude=crude, parameter=law.theta if len(law.theta) else None)

    # Where the budget left no room for an audit before sampling, one follows it.
    unaudited = candidate.probes is None and not candidate.stepwise and searchable(run, law.family)
    return searched(run, law.family, sample) if unaudited else sample()
