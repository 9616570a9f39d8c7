"""Further means on an estimate's own law: each of several payoffs, or each payment of a contract."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points
from tiltmc._base.tables import Table
from tiltmc._base.traits import Trait
from tiltmc._config.component import changed
from tiltmc._config.several import Several
from tiltmc._engine.run import Run
from tiltmc._engine.series import Series
from tiltmc._protocols.estimate import Estimate, Part, Status
from tiltmc._protocols.payoff import ItemizedPayoff
from tiltmc._protocols.problem import Problem, Size, Terms

_ROUGH = 0.2  # a scale that is off by so much costs the others a few percent
_LOOSER = 4  # the law is chosen and audited on a sixteenth of the samples
_FIRST_LOOK = 2048  # as for any estimator
_FEWEST_HITS = 50  # in a plain pilot, which then gives a scale to about a fifth
_HOPELESS = 2**20  # samples, after which a payoff that cannot be told from 0 never will be
_ITEMIZED = 4096  # paths, which show a payment's mean to a few percent

Flows = Callable[[Points], tuple[Array, Array]]


@attrs.frozen(eq=False)
class _Each:
    """A row for each payoff, and then one for their sum. With `problems`, each has paths of its own from one noise."""

    part: Part
    whole: Problem
    problems: Sequence[Problem]

    @property
    def size(self) -> Size:
        return self.part.law.size

    def __call__(self, points: Points) -> Terms:
        noise, log_weights = self.part.law.family.draw(self.part.law.theta, points)
        each = [one.evaluate(noise) for one in self.problems] or self.whole.payoff.each(
            self.whole.paths(noise), strict=True
        )
        rows = np.array([values for values, _ in each])
        return Terms(np.vstack([rows, rows.sum(axis=0)]), log_weights)


def _sizes(problem: Problem, points: Points) -> Array:
    return np.abs(
        [values for values, _ in problem.payoff.each(problem.paths(problem.model.noise.draw(points)), strict=True)]
    )


def _estimated(run: Run, problem: Problem, **goal: float) -> Estimate:
    settings = run.settings
    run.settings = changed(settings, **{"rel_tol": None, "abs_tol": None, "samples": None} | goal)
    try:
        with run.on(problem):
            return run.pipeline.estimator.estimate(run)
    finally:
        run.settings = settings


def _scales(run: Run) -> Array:
    """Return the rough size of each payoff. One that plain samples seldom see is estimated alone."""
    problem, count = run.problem, max(min(_FIRST_LOOK, run.evaluations_left // 16), 2)
    size, sampler = Size(problem.model.noise.dim), run.make("sampler", "pseudo")
    sizes = np.hstack(list(run.blocks(partial(_sizes, problem), size, sampler, run.stream(), 0, count)))
    run.evaluations += count
    scales, notices, diagnostics = sizes.mean(axis=1), list(run.notices), dict(run.diagnostics)
    for at, (name, payoff) in enumerate(problem.payoff.payoffs.items()):
        if np.count_nonzero(sizes[at]) < _FEWEST_HITS and run.spent < 0.3:
            alone = Problem(problem.model, payoff)
            scales[at] = abs(
                run.once(name, partial(lambda one: _estimated(run, one, rel_tol=_ROUGH).value, alone)) or 0
            )
    run.notices, run.diagnostics = notices, diagnostics
    return np.where(scales > 0, scales, 1.0)


def summed(found: Sequence[Estimate], parts: Sequence[Part]) -> Estimate:
    """Return the sum of one estimate from each part. Its interval allows for what the parts leave out."""
    value = math.fsum(one.value for one in found)
    bias = sum(part.beyond * (abs(one.value) + one.stderr) for one, part in zip(found, parts, strict=True))
    # A later part is a correction, and may rightly be 0 on every sample.
    noisy = [found[0], *(one for one in found[1:] if "no-hits" not in one.doubts)]
    reach = math.hypot(*(one.half_width for one in noisy)) + bias
    return attrs.evolve(
        found[0],
        value=value,
        stderr=math.hypot(*(one.stderr for one in noisy)),
        interval=(value - reach, value + reach),
        samples=sum(one.samples for one in found),
        fields={"bias": bias} if len(parts) > 1 else {},
    )


def _can_improve(run: Run, one: Estimate) -> bool:
    tolerance = run.settings.tolerance(one.value)
    if one.doubts or (abs(one.value) < 4 * one.stderr and not run.settings.abs_tol):
        return one.samples < _HOPELESS
    bias = one.fields.get("bias", 0)
    return one.half_width > tolerance and one.half_width - bias > bias / 8


def estimate_several(run: Run) -> Estimate:
    """Tune one law for all the payoffs, and sample it until each meets the tolerance."""
    problem, settings, names = run.problem, run.settings, list(run.problem.payoff.payoffs)
    scales = np.asarray(run.once("scales", lambda: _scales(run)))
    tolerance = max(settings.rel_tol or 0, (settings.abs_tol or 0) / scales.max())
    # In continuous time, this run also decides how fine the grids get.
    looser = 1 / 2 if Trait.REFINABLE in problem.traits else _LOOSER
    goal = (
        {"samples": max(settings.samples // _LOOSER**2, 2)}
        if settings.samples
        else {"rel_tol": min(looser * tolerance, _ROUGH)}
    )
    guide = _estimated(run, Problem(problem.model, Several(problem.payoff.payoffs, scales)), **goal)
    if not (parts := guide.sampled_parts()):
        return run.read(None).noting(*guide.notices)
    series = []
    for part in parts:
        apart = [part.of(Problem(problem.model, one)) for one in problem.payoff.payoffs.values()] if part.like else []
        series.append(Series(run, _Each(part, problem, apart), run.pipeline.sampler))
    total, size = settings.samples or _FIRST_LOOK, series[0].replicates.size
    status: Status = "budget"
    try:
        while True:
            counts = [size * max(-(-total * part.samples // parts[0].samples // size), 16) for part in parts]
            for own, count in zip(series, counts, strict=True):
                own.extend(count)
            *each, whole = _read(run, series, parts)
            run.report(whole)
            run.trace(whole)
            if any(one.samples < count for one, count in zip(series, counts, strict=True)) or run.out_of_time:
                break
            if settings.samples or not any(_can_improve(run, one) for one in each):
                precise = all(one.half_width <= settings.tolerance(one.value) for one in each)
                status = "completed" if settings.samples else "converged" if precise else status
                break
            total *= 2
    except KeyboardInterrupt:
        (*each, whole), status = _read(run, series, parts), "interrupted"
    notices = [notice for notice in guide.notices if notice.doubts]
    for name, one in zip(names, each, strict=True):
        notices += [attrs.evolve(n, message=f"For {name}: {n.message}") for n in one.notices]
        if status == "budget" and not one.half_width <= settings.tolerance(one.value):
            advice = "Raise the budget; or if the value is near 0, set `abs_tol`."
            notices.append(Notice("budget", f"For {name}: the half-width is still {one.half_width:.3g}. {advice}"))
    figures = {
        name: {"value": one.value, "stderr": one.stderr, "interval": list(one.interval)}
        for name, one in zip(names, each, strict=True)
    }
    law = attrs.evolve(parts[0].law, problem=problem) if not parts[0].like else None
    parts = [
        attrs.evolve(part, samples=max(one.samples, part.samples)) for part, one in zip(parts, series, strict=True)
    ]
    fields = {**whole.fields, "values": figures}
    return attrs.evolve(
        whole, status=status, law=law, parts=parts, parameter=guide.parameter, fields=fields, notices=tuple(notices)
    )


def _read(run: Run, series: Sequence[Series], parts: Sequence[Part]) -> list[Estimate]:
    model, payoffs = run.problem.model, [*run.problem.payoff.payoffs.values(), run.problem.payoff]
    return [
        summed([run.read(one.tally(row), problem=Problem(model, payoff)) for one in series], parts)
        for row, payoff in enumerate(payoffs)
    ]


def _flow_sums(flows: Flows, points: Points) -> tuple[Array, Array]:
    times, rows = flows(points)
    return times, np.array([rows.sum(axis=-1), np.einsum("...n,...n->...", rows, rows)])


def cash_flow_table(run: Run, flows: Flows, size: Size) -> list[Table]:
    """Return each time's mean payment and chance of stopping. `flows` gives the times and those two rows for points."""
    if (count := min(_ITEMIZED, run.evaluations_left) // 32 * 32) < 32 or run.out_of_time:
        return []
    blocks = list(run.blocks(partial(_flow_sums, flows), size, run.pipeline.sampler, run.stream(), 0, count))
    run.evaluations += count
    means, squares = np.sum([sums for _, sums in blocks], axis=0) / count
    errors = np.sqrt(np.maximum(squares - means**2, 0) / (count - 1))
    names = "time", "payment", "payment_stderr", "stop", "stop_stderr"
    return [
        dict(zip(names, row, strict=True))
        for row in np.array([blocks[0][0], means[0], errors[0], means[1], errors[1]]).T.tolist()
    ]


def _flows(part: Part, points: Points) -> tuple[Array, Array]:
    assert part.whole
    problem = part.whole.problem
    noise, log_weights = part.whole.family.draw(part.whole.theta, points)
    times, paid, stops = problem.payoff.cash_flows(problem.paths(noise))
    if log_weights is not None:
        # A law that seeks the payments may hardly ever draw the paths that stop with nothing.
        own = attrs.evolve(points, uniforms=points.uniforms[:, -problem.model.noise.dim :])
        paid, stops = (
            paid * np.exp(log_weights),
            problem.payoff.cash_flows(problem.paths(problem.model.noise.draw(own)))[2],
        )
    return times, np.array([paid, stops])


def with_cash_flows(run: Run, estimate: Estimate) -> Estimate:
    parts = [part for part in estimate.sampled_parts() if part.whole]
    if not (supports(run.problem.payoff, ItemizedPayoff) and parts and parts[-1].whole):
        return estimate
    size = parts[-1].whole.size
    if size.dim < parts[-1].whole.problem.model.noise.dim:
        return estimate
    table = run.once("cash flows", lambda: cash_flow_table(run, partial(_flows, parts[-1]), size))
    return attrs.evolve(estimate, fields={**estimate.fields, "cash_flows": table or None})
