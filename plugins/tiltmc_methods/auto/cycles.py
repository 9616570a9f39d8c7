"""A chain's mean time to a rare stop, and its long-run means, as ratios over cycles (Goyal and others 1992).

A cycle runs from one state until the path is back there. Cycles are short however rare the failure is, and only the
chance of meeting it within one needs a tilt.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc import (
    CUT_SHORT,
    Array,
    Candidate,
    Estimate,
    Integrand,
    JobError,
    Notice,
    Points,
    Problem,
    Run,
    Series,
    Size,
    Terms,
    changed,
    sample_until_done,
    supports,
)
from tiltmc_methods.auto.ratio import Factor, Ratio
from tiltmc_methods.auto.stages import has_choice
from tiltmc_methods.pilots.renewal import busiest_state
from tiltmc_methods.selection.audit import judged
from tiltmc_methods.selection.choice import choose
from tiltmc_methods.selection.laws import integrand_of, measure_names, method_of, sampler_of
from tiltmc_methods.selection.trial import tried
from tiltmc_methods.strategies.paths import PLAIN
from tiltmc_processes import Accumulate, Hit

_LOOK = 256  # plain paths that show whether cycles end
_FIRST_LOOK = 8192  # a cycle's length has a long tail, which fewer samples may not show
_MOST_SHORTFALL = 5.0  # standard errors under a bound that is proved

_NEVER_BACK = Notice(
    "cut-short",
    "Some paths are absorbed, or had not come back to the state where cycles renew after `payoff.max_steps` steps. "
    "Check that the chain can always return to `diagnostics.renew_at`; or set `renew_at`, or raise `max_steps`.",
    doubts=True,
    final=True,
)


class RenewingPayoff(Protocol):
    """An `accumulate` whose mean may be a ratio over cycles."""

    def renews(self, model: Any) -> bool: ...


class LongRunPayoff(Protocol):
    """A payoff that asks for the long-run mean of its `value`."""

    def value_at(self, model: Any, state: Array) -> float: ...

    def entry(self, model: Any, excess: str, home: str) -> Hit: ...


@attrs.frozen(eq=False)
class _Excursion:
    """A cycle's integral of a value that is 0 until `entry` pays. From there the path goes on untilted, as `rest`."""

    entry: Integrand
    rest: Problem

    @property
    def size(self) -> Size:
        return self.entry.size

    def __call__(self, points: Points) -> Terms:
        terms = self.entry(points)
        values, scores = np.zeros(len(points)), terms.scores
        if len(rows := np.flatnonzero(terms.values)):
            assert terms.states is not None
            model, onward = self.rest.model, Points(points.uniforms[rows], points.stream.child("rest"))
            noise = model.onward(np.atleast_2d(terms.states[rows].T), onward)
            values[rows] = self.rest.evaluate(noise)[0]
            if scores is not None:
                scores[..., rows] += model.scores(noise)
        return Terms(values, terms.log_weights, scores=scores)


def _above(floor: float, found: Estimate) -> Estimate:
    message = (
        f"The samples gave {abs(found.value):.3g}, but the likeliest states alone give {floor:.3g}. Paths seldom reach "
        "a region in which they then stay long. For a mean time, set `payoff.renew_at` to a state in that region."
    )
    short = floor > (1 + 1e-6) * abs(found.value) + _MOST_SHORTFALL * found.stderr
    return found.noting(*[Notice("missed-region", message, doubts=True)] * short)


def _judged(notices: Iterable[Notice], probes: Any, floor: float, found: Estimate) -> Estimate:
    found = _above(floor, judged(found, probes).noting(*notices))
    endless = {"cut-short", "dead-end"} & {one.code for one in found.notices}
    return attrs.evolve(found, notices=(_NEVER_BACK, *found.notices)) if endless else found


@attrs.define(eq=False)
class _Cycles:
    """Makes the factors of a ratio. `model` starts in the state where cycles renew, which is where `home` holds."""

    run: Run
    state: Array
    model: Any
    home: str
    tilts: list[Candidate] = attrs.field(factory=list)
    _audits: dict[str, Any] = attrs.field(factory=dict)

    @property
    def elsewhere(self) -> Any:
        """The chain from its own start, unless that is the state where cycles renew."""
        own = self.run.problem.model
        return None if own.layout.start is not None and (own.layout.start == self.state).all() else own.renewed()

    def _chosen(self, name: str, problem: Problem) -> Candidate:
        run = self.run

        def chosen() -> dict[str, Any] | None:
            with run.on(problem):
                return choice[0].to_dict() if (choice := choose(run)) else None

        return Candidate.from_dict(kept) if (kept := run.once(name, chosen)) else PLAIN

    def audit(self, name: str, problem: Problem) -> tuple[list[Notice], float]:
        """Return a notice if the likeliest states show that a path may never end, and a floor for its mean total."""
        if name not in self._audits:
            self._audits[name] = self.run.once(
                f"listed {name}", lambda: list(problem.model.listed_total(problem.watcher))
            )
        floor, endless = self._audits[name]
        return [CUT_SHORT] * bool(endless), floor

    def factor(self, name: str, problem: Problem, after: Callable[[Integrand], Integrand] | None = None) -> Factor:
        run, candidate = self.run, self._chosen(name, problem)
        self.tilts += [candidate] * (measure_names(candidate) != "none")
        with run.on(problem):
            integrand = integrand_of(run, candidate)
        series = Series(run, after(integrand) if after else integrand, sampler_of(run, candidate))
        return Factor(name, series, partial(_judged, (), candidate.probes or (), 0.0))

    def total(self, name: str, problem: Problem) -> Factor:
        factor = self.factor(name, problem)
        notices, floor = self.audit(name, problem)
        return factor._replace(judge=lambda found: _judged(notices, (), floor, factor.judge(found)))

    def estimate(self, factors: list[Factor], function: Callable[[Array], Array]) -> Estimate:
        run, shown = self.run, self.run.problem.model.shown(self.state)
        tilt = self.tilts[0] if self.tilts else PLAIN
        run.measure = None
        run.diagnostics |= {
            "renew_at": shown,
            "choice": f"a ratio over cycles from {self.home[:200]}; {tilt.words}",
            "method": method_of(
                run, measure=measure_names(tilt), **({} if "sampler" in run.pipeline.named else {"sampler": "pseudo"})
            ),
        }
        run.diagnostics.pop("trials", None)
        return sample_until_done(run, Ratio(run, factors, function), _FIRST_LOOK)


def _cycles(run: Run, paths: Accumulate) -> _Cycles | None:
    model, given = run.problem.model, run.problem.payoff.renew_at
    if given is None:
        state = run.once("renewal", lambda: {"state": busiest_state(run, paths)})["state"]
    if (state := state if given is None else model.state_of(given)) is None:
        return None
    return _Cycles(run, state, model.renewed(state), model.condition_at(state))


def _plain(run: Run, name: str, problem: Problem) -> tuple[float, bool]:
    """Return the mean of a few plain paths, and whether all of them ended."""

    def looked() -> list[Any]:
        with run.on(problem):
            found = tried(run, PLAIN, _LOOK, problem.payoff.max_steps).estimate
        return [found.value, not {"cut-short", "dead-end"} & {one.code for one in found.notices}]

    value, ended = run.once(name, looked)
    return value, ended


def _mean_total(run: Run) -> Estimate | None:
    payoff = changed(run.problem.payoff, renew_at=None)
    if (cycles := _cycles(run, payoff)) is None:
        return None
    keys = {"constants": payoff.constants, "max_steps": payoff.max_steps}
    stopping = Problem(cycles.model, Hit(payoff.stop, back_to=cycles.home, **keys))
    total = Problem(cycles.model, changed(payoff, back_to=cycles.home))
    if run.problem.payoff.renew_at is None:  # whole paths are left to do what cycles cannot, or need not
        chance, ended = _plain(run, "plain cycles", stopping)
        brief = chance > 0.5 and run.problem.model.continuous
        if brief or not ended or stopping.constant == 0 or cycles.audit("total of a cycle", total)[0]:
            return None
    factors = [cycles.factor("chance of stopping in a cycle", stopping), cycles.total("total of a cycle", total)]
    if (own := cycles.elsewhere) is None:
        return cycles.estimate(factors, lambda means: means[1] / means[0])
    leg = changed(payoff, stop=f"({payoff.stop}\n) or ({cycles.home})")
    factors.append(cycles.total("total before the first cycle", Problem(own, leg)))
    factors.append(cycles.factor("chance of a first cycle", Problem(own, Hit(cycles.home, stop=payoff.stop, **keys))))
    return cycles.estimate(factors, lambda means: means[2] + means[3] * means[1] / means[0])


def _long_run(run: Run) -> Estimate:
    """The value where cycles renew is taken off, so that an availability near 1 gains from the tilt too."""
    payoff = run.problem.payoff
    keys = {"constants": payoff.constants, "max_steps": payoff.max_steps}
    cycles = _cycles(run, Accumulate(1.0, **keys))
    assert cycles
    model, home, usual = cycles.model, cycles.home, payoff.value_at(cycles.model, cycles.state)
    if not np.isfinite(usual):
        raise JobError(f"is not a finite number where {home}", "payoff.value")
    length = Problem(model, Accumulate(1.0, back_to=home, **keys))
    first_leg = [("first leg", Problem(own, Accumulate(1.0, stop=home, **keys)))] if (own := cycles.elsewhere) else []
    for name, problem in [("length of a cycle", length), *first_leg]:
        if cycles.audit(name, problem)[0] or not _plain(run, f"plain {name}", problem)[1]:
            run.diagnostics["renew_at"] = run.problem.model.shown(cycles.state)
            return attrs.evolve(run.read(None), notices=(_NEVER_BACK,))
    value = f"({payoff.value}\n) - {usual!r}" if usual else str(payoff.value)
    entry = Problem(model, payoff.entry(model, value, home))
    rest = Problem(model, Accumulate(value, stop=home, **keys))
    excess = cycles.factor("integral over a cycle", entry, lambda law: _Excursion(law, rest))
    floor = cycles.audit(excess.name, Problem(model, Accumulate(value, back_to=home, **keys)))[1]
    factors = [
        excess._replace(judge=lambda found: _judged((), (), floor, excess.judge(found))),
        cycles.total("length of a cycle", length),
    ]
    return cycles.estimate(factors, lambda means: usual + means[0] / means[1])


def over_cycles(run: Run) -> Estimate | None:
    """Return the estimate, or None if the problem is not one for cycles."""
    payoff, named = run.problem.payoff, sorted(run.pipeline.named & {"measure", "optimizer"})
    long_run = supports(payoff, LongRunPayoff)
    if not (long_run or (supports(payoff, RenewingPayoff) and payoff.renews(run.problem.model))):
        return None
    if named and (long_run or run.problem.payoff.renew_at is not None):
        raise JobError("leave it out: each part of a ratio over cycles gets a measure of its own", named[0])
    if long_run:
        return _long_run(run)
    return None if named or has_choice(run) else _mean_total(run)


def checked_total(run: Run, found: Estimate) -> Estimate:
    """Doubt a mean total from whole paths that is under what the chain's likeliest states prove."""
    model, payoff = run.problem.model, run.problem.payoff
    if found.doubts or found.status == "interrupted" or not (supports(payoff, RenewingPayoff) and payoff.renews(model)):
        return found
    problem = Problem(model.renewed(), payoff)
    return _above(run.once("listed total", lambda: list(problem.model.listed_total(problem.watcher)))[0], found)
