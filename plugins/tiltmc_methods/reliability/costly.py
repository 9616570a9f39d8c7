"""An event's probability from few evaluations: learn a surrogate, probe for what it lacks, and audit it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Estimate, Notice, Run, Series, Trait, sample_until_done
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_methods.reliability.auditing import Pool, Round, audited, combined, weigh_failures
from tiltmc_methods.reliability.checking import MOST_POINTS, checked_points
from tiltmc_methods.reliability.figures import with_points
from tiltmc_methods.reliability.learning import begin, learnt
from tiltmc_methods.reliability.margins import TrueMargins
from tiltmc_methods.reliability.probing import probes, surprised
from tiltmc_methods.reliability.region import Region
from tiltmc_methods.reliability.surrogate import Study
from tiltmc_methods.samplers.pseudo import Pseudo

_MOST_INPUTS = 200  # beyond, a plane alone takes a large part of the usual budget, and a fit takes seconds
_MOST_MARGINS = 32  # each has a process of its own
_GOAL = 0.04  # the share of signs in doubt, under which an audit gains more from a run than learning does
_NEGLIGIBLE = 0.05  # of the probability; the probes seek modes down to this share
_BLIND_REACHES = (4.0, 6.0, 8.0)  # of the probes, while no run has been on the rare side
_FOR_THE_AUDIT = 0.3  # the share of the budget that learning and probing must leave
_FEWEST_FIRST, _FEWEST_LATER, _LONG_ROUND = 48, 24, 120
_PLAIN = 64  # samples that bound a probability for which no run gave a clue
_FREEDOM = 100  # of the error; most of it is an allowance, which is not noisy
_PATIENCE, _USUAL_COST = 1500, 10_000  # a surrogate that is still no use by the first is dropped, if the second is left
_METHOD = {"estimator": "auto"}
_ROUGH = 0.1  # a relative error; the weights of a pool that is rougher are too heavy to trust


class _Unhelpful(Exception):
    """Says why a surrogate would not help."""


@attrs.define(eq=False)
class _Estimation:
    """`guess` is the surrogate's own figure for the rare side. `rounds` are those since the last surprise."""

    run: Run
    study: Study
    region: Region = attrs.field(init=False)
    guess: float = 0.0
    probed: bool = False
    audits: list[Round] = attrs.field(factory=list)
    rounds: list[Round] = attrs.field(factory=list)
    latest: Estimate | None = None

    def _reach(self, share: float = _NEGLIGIBLE) -> float:
        from scipy.special import ndtri

        return float(-ndtri(share * np.clip(self.guess, 1e-200, 0.3)))

    def _event(self, rare: float) -> float:
        return rare if self.study.surrogate.side > 0 else 1 - rare

    def _learn(self, most: int | None = None) -> None:
        usual = 100 + 10 * min(self.study.dim, 10)
        self.region, self.guess = learnt(self.study, most or usual, _GOAL, patience=1 if most else 2)
        if not self.latest:  # unaudited, it is shown with an error as large as itself
            value, reach = self._event(self.guess), self.guess
            self.run.report(Estimate(value=value, stderr=reach, interval=(value - reach, value + reach), samples=1))

    def _probe(self, reach: float) -> bool:
        points = probes(self.study, reach)
        return bool(len(points)) and surprised(self.study, self.study.evaluate(points, teach=False), reach)

    @property
    def one_sided(self) -> bool:
        """Whether all the runs that gave a margin agree on the event."""
        return len(np.unique(self.study.made.holds[~self.study.made.failed])) < 2

    def prepare(self) -> None:
        """Learn and probe in turn, until the probes find nothing new, or the rest of the budget is the audit's."""
        begin(self.study)
        self.run.reserved = int(_FOR_THE_AUDIT * self.run.budget)
        with suppress(BudgetSpent):
            self._learn()
            if any(self.one_sided and self._probe(reach) for reach in _BLIND_REACHES):
                self._learn()
            while not self.one_sided and self.study.levels > 2 and self._probe(self._reach()):
                self._learn()
            self.probed = True
        self.run.reserved = 0

    def _pool(self, error: float) -> Pool:
        for _ in range(2):
            pool = Pool.of(self.study, self.region, self._reach(1), error)
            if pool.variance < (_ROUGH * pool.mass) ** 2:
                return pool
            self._learn(_FEWEST_LATER)
        raise _Unhelpful("the region that it learnt is too narrow, or in too many parts, to be sampled well")

    def _size(self, pool: Pool, wanted: float) -> int:
        run, done = self.run, sum(one.count for one in self.rounds)
        if run.settings.samples:
            return max(run.settings.samples - sum(one.count for one in self.audits), 2)
        if self.rounds and wanted < (reached := combined(self.rounds)[1]):
            wanted /= np.sqrt(1 - (wanted / reached) ** 2)
        fewest = max(_FEWEST_LATER, done // 4) if self.rounds else _FEWEST_FIRST
        return int(np.clip(pool.needed(wanted) + 1, fewest, max(_LONG_ROUND, run.evaluations // 2, fewest)))

    def _read(self) -> Estimate:
        value, stderr = combined(self.rounds)
        reach, samples = self.run.student(_FREEDOM) * stderr, sum(one.count for one in self.audits)
        found = Estimate(value=value, stderr=stderr, interval=(value - reach, value + reach), samples=samples)
        self.run.report(found := _within_one(found))
        self.run.trace(found)
        return found

    def audit(self) -> bool:
        """Audit and learn in turn. Tell whether the goal was reached."""
        run, study, settings = self.run, self.study, self.run.settings
        if not self.probed:
            self.region, self.guess = learnt(study, 0, _GOAL)
        run.reserved = min(MOST_POINTS, study.left // 10)
        while study.left >= _FEWEST_LATER:
            value = self.latest.value if self.latest and self.rounds else self._event(self.guess)
            wanted = settings.tolerance(value) / run.student(_FREEDOM) or 3 * self.guess / (settings.samples or 1)
            pool = self._pool(min(wanted / (self.guess or 1), 0.05) or 0.05)
            if study.left < 2:
                break
            done, sure = audited(study, pool, min(self._size(pool, wanted), study.left))
            self.audits.append(done)
            self.rounds.append(done)
            self.latest = found = self._read()
            if surprised(study, sure, self._reach()):
                self.rounds, self.probed = [], False
                self._learn()
                while self._probe(self._reach()):
                    self._learn()
                self.probed = True
            elif found.samples >= settings.samples if settings.samples else self._precise(found):
                return True
            elif run.evaluations > _PATIENCE and study.left > _USUAL_COST and found.stderr > _ROUGH * pool.mass:
                raise _Unhelpful(f"after {run.evaluations:,} evaluations it still mistakes the boundary")
            else:
                self.rounds = [] if done.surprise else self.rounds
                self._learn(max(done.count // (3 if self.rounds else 2), 1))
        return False

    def _precise(self, found: Estimate) -> bool:
        return self.run.student(_FREEDOM) * found.stderr <= self.run.settings.tolerance(found.value)


def _within_one(estimate: Estimate) -> Estimate:
    value, low, high = np.clip([estimate.value, *estimate.interval], 0, 1).tolist()
    return attrs.evolve(estimate, value=value, interval=(low, high))


def _plain(run: Run) -> Estimate:
    """No run has seen the boundary. Only plain samples can then bound the probability."""
    law = run.problem.tilted(OwnLaw(run.problem.model.noise, stepwise=True), np.empty(0))
    (series := Series(run, law, Pseudo())).extend(min(run.settings.samples or _PLAIN, _PLAIN))
    run.diagnostics |= {"choice": "plain samples: no run found the event's boundary", "method": _METHOD}
    found = series.read()
    return found if "no-hits" in found.doubts else sample_until_done(run, series, _PLAIN)


def _searched(probed: bool) -> Notice:
    if probed:
        message = "To save evaluations, the search for missed regions was small. It can miss a narrow or bounded one."
    else:
        message = "The budget ran out while the search for missed regions still found some. Raise `max_evaluations`."
    return Notice("not-searched", message, doubts=not probed)


def _steered(run: Run) -> Estimate:
    if (dim := run.problem.model.noise.dim) > min(_MOST_INPUTS, run.budget // 3):
        raise _Unhelpful(f"{dim:,} inputs are too many for it, or for this budget")
    study = Study(TrueMargins.of(run, _MOST_MARGINS), run.stream("surrogate").generator())
    (estimation := _Estimation(run, study)).prepare()
    if not {0, 1} <= set(study.made.holds):
        return _plain(run)
    if study.levels <= 2 or estimation.one_sided:
        raise _Unhelpful("the margin says only whether a run passes or fails, and not by how much")
    status: Literal["converged", "completed", "budget", "interrupted"] = "budget"
    points, side = list[Array](), 1
    try:
        with suppress(BudgetSpent):
            if estimation.audit():
                status = "completed" if run.settings.samples else "converged"
        with suppress(BudgetSpent):
            run.reserved = 0
            if Trait.SOLVER in run.problem.traits:
                weigh_failures(study, estimation.audits)
            points, side = checked_points(study, estimation.region.points, estimation.guess)
    except KeyboardInterrupt:
        status = "interrupted"
    if not estimation.latest:
        raise KeyboardInterrupt if status == "interrupted" else BudgetSpent("max_evaluations")
    run.diagnostics |= {"choice": "a surrogate steers, and true evaluations audit it", "method": _METHOD}
    found = attrs.evolve(estimation.latest, status=status).noting(_searched(estimation.probed))
    return with_points(found, run.problem, points, side)


def costly_estimate(run: Run, fallback: Callable[[Run], Estimate]) -> Estimate:
    """`fallback` serves where a surrogate would not help."""
    try:
        found = _steered(run)
    except _Unhelpful as why:
        advice = "The usual methods served instead. They mostly need 10,000 or more `max_evaluations`."
        run.notices.append(Notice("no-surrogate", f"A surrogate would not help: {why}. {advice}"))
        run.reserved = 0
        found = fallback(run)
    if found.status == "budget" and found.doubts.isdisjoint({"budget", "no-hits"}):
        found = run.short(found)
    if "design_points" not in found.fields and not run.settings.design_points:
        found = with_points(found, run.problem, [], 1)
    return attrs.evolve(_within_one(found), law=None)
