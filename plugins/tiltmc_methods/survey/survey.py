"""Explore a problem, and fit the laws that are worth a trial.

1. Plain samples, and subset simulation if few of them pay, give a first cloud.
2. A shift is fitted to it, and mixtures too if the shift is poor.
3. Fresh samples from the best law replace the cloud. Points that the law draws too seldom, from the first
   cloud or from a scout, join them. This repeats until nothing is left out.
"""

import math
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Notice, Oracle, Run, Trait
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.survey.ascent import affordable, ascend
from tiltmc_methods.survey.cloud import Cloud, Law
from tiltmc_methods.survey.fitting import Fitter, rescaled
from tiltmc_methods.survey.moves import Particles
from tiltmc_methods.survey.scout import Scout
from tiltmc_methods.survey.slopes import Slopes, slopes

_PARTICLES = 1024
_SURVIVING = 0.2
_FRESH = 2048
_MOST_NUMBERS = 2**22
_ROUNDS = 8
_MOST_RECORDED = 256
_ENOUGH = 150
_LOST = 5
_MUCH_LOWER = 1.0
_TIGHTEST_USUAL = 1e-4
_WIDTHS_WITHOUT_A_LEAD = (3.0, 8.0, 20.0)


@attrs.define(eq=False)
class Survey:
    """What is known of where a problem pays. `laws` is empty if nowhere was found; its first is the best."""

    run: Run
    dim: int
    cloud: Cloud
    slopes: Slopes
    laws: list[Law] = attrs.field(factory=list)
    witnesses: list[Cloud] = attrs.field(factory=list)
    notices: list[Notice] = attrs.field(factory=list)
    history: list[dict[str, Any]] = attrs.field(factory=list)
    levels: int = 0
    log_probability: float = 0.0
    scored: bool = False

    @classmethod
    def of(cls, run: Run) -> "Survey":
        dim = run.pipeline.model.noise.dim
        nothing = Cloud.of(np.empty((0, dim)), np.empty(0), 0.0)
        survey = cls(run, dim, nothing, Slopes(np.empty((dim, 0)), np.empty(0)))
        try:
            survey._explore()
            if len(survey.cloud):
                survey._refine()
        except BudgetSpent:
            if len(survey.cloud) and not survey.laws:
                survey._fit()
        return survey

    @classmethod
    def near(cls, run: Run, family: Any, theta: Array) -> "Survey | None":
        """Start from a law tuned for a like problem. Return None unless its weights are even, and it misses nothing."""
        dim = run.problem.model.noise.dim
        law = Law(family, theta)
        if not hasattr(family, "components"):
            law = Law(Shifts(dim), family.shift(theta) if len(theta) else np.zeros(dim))
        survey = cls(run, dim, Cloud.of(np.empty((0, dim)), np.empty(0), 0.0), Slopes(np.empty((dim, 0)), np.empty(0)))
        try:
            batch = survey._oracle(law).draw(law.theta, survey._rows(_PARTICLES, 10))
            survey.cloud = Cloud.of(batch.statistics, batch.values, batch.log_weights)
            if survey.cloud.effective_size < len(batch) / (8 if law.theta.any() else 3):
                return None
            law = rescaled(survey.cloud, law.theta) if isinstance(law.family, Shifts) else law
            survey.laws, survey.levels, limit = [law], int(survey.distance > 2), survey.cloud.log_terms(law).max() + 1
            least = survey._negligible(survey.cloud.log_mass)
            survey.witnesses = [survey._scouted(law, limit, least, survey.distance)]
        except BudgetSpent:
            return None
        left_out = survey.witnesses[0].beyond(law, limit)
        return None if len(left_out) and left_out.log_mass > least and survey.levels else survey

    @property
    def untilted(self) -> Law:
        return Law(Shifts(self.dim), np.zeros(self.dim))

    @property
    def distance(self) -> float:
        """How far out the paying region lies, in standard deviations, judged by its probability."""
        log_probability = float(np.logaddexp.reduce(self.cloud.log_masses - self.cloud.log_values))
        return math.sqrt(2 * max(-log_probability, 0))

    @property
    def floor(self) -> float:
        """For an event, the greatest probability that one scout's probes show beyond doubt."""
        masses = [np.exp(witness.log_masses) for witness in self.witnesses[1:]]
        sure = [float(part.sum() - 4 * np.linalg.norm(part)) for part in masses]
        return max([0.0, *sure]) if Trait.EVENT in self.run.problem.traits else 0.0

    def _oracle(self, law: Law | None = None) -> Oracle:
        return Oracle(self.run, (law or self.untilted).family, 0)

    def _rows(self, wanted: int, parts: float) -> int:
        return affordable(self._oracle(), min(wanted, max(_MOST_NUMBERS // self.dim, 32)), parts)

    def _explore(self) -> None:
        oracle = self._oracle()
        batch = oracle.draw(oracle.start, self._rows(_PARTICLES if self.dim <= 256 else _PARTICLES // 2, 20))
        self.cloud, self.scored = Cloud.of(batch.statistics, batch.values, 0.0), batch.scores is not None
        if batch.scores is not None and batch.hits < _SURVIVING / 2 * len(batch):
            ascent = ascend(oracle, Particles(batch.statistics, batch.values, batch.scores), _SURVIVING, 2)
            self.levels, self.log_probability = len(ascent.levels), ascent.log_probability
            self.cloud = ascent.cloud if len(ascent.cloud) else self.cloud
        for distance in _WIDTHS_WITHOUT_A_LEAD:
            if not len(self.cloud):
                self.cloud = self._scouted(self.untilted, -np.inf, -np.inf, distance)
        self.witnesses.append(self.cloud)

    def _scouted(self, law: Law, log_limit: float, log_least: float, distance: float) -> Cloud:
        scout = Scout(self._oracle(), self.dim, law, log_limit, log_least, self.notices)
        return scout.search(distance)

    def _fit(self) -> None:
        fitter = Fitter.of(self.cloud, self.slopes)
        self.laws = [fitter.shift()]
        if self.dim <= _MOST_RECORDED:
            step = {"evaluations": self.run.evaluations, "parameter": self.laws[0].theta}
            first = {"evaluations": 0, "parameter": np.zeros(self.dim)}
            self.history = [*(self.history or [first]), step]
        # A flat boundary at distance b gives a second moment near 1.25 b + 0.5.
        if self.cloud.second_moment(self.laws[0]) > 2 * self.distance + 2:
            self.laws += fitter.mixtures()
            self.laws.sort(key=lambda law: self.cloud.second_moment(law) * _overfit(law, fitter))

    def _fresh(self, law: Law, round_: int) -> Cloud:
        wanted = max(_FRESH, 4 * self.dim) << min(round_, 2)
        batch = self._oracle(law).draw(law.theta, self._rows(wanted, 3))
        return Cloud.of(batch.statistics, batch.values, batch.log_weights)

    def _negligible(self, log_mass: float) -> float:
        """Return the log of a mass that is too small to matter beside this one, at the job's tolerance."""
        settings = self.run.settings
        relative = math.log(settings.rel_tol or _TIGHTEST_USUAL) + log_mass
        return (min(math.log(settings.abs_tol), log_mass - 3) if settings.abs_tol else relative) - 3

    def _refine(self) -> None:
        self.slopes = slopes(self._oracle(), self.cloud)
        self._fit()
        searching, searched_to = True, math.inf
        for round_ in range(_ROUNDS + 1):
            law, cloud = self.laws[0], self.cloud
            if round_ and affordable(self._oracle(), _FRESH, 3) < min(len(cloud), _FRESH):
                return  # the budget's last crumbs would replace the cloud with a worse one
            ready = round_ == 0 and not self.levels and cloud.effective_size >= _ENOUGH
            fresh = cloud if ready else self._fresh(law, round_)
            limit = fresh.log_terms(law).max() + 1 if len(fresh) else -np.inf
            lost = len(fresh) < _LOST
            if round_ == 0 and fresh.effective_size >= _ENOUGH:
                self.witnesses[0] = cloud = _calibrated(cloud, fresh, law, limit)
            least = self._negligible(cloud.log_mass)
            # A poor law's large terms set a limit that hides regions, so a better law is searched again.
            if searching := searching or limit < searched_to - _MUCH_LOWER or round_ == _ROUNDS:
                self.witnesses.append(self._scouted(law, limit, least, self.distance))
                searched_to = limit
            left_out = [witness.beyond(law, limit) for witness in self.witnesses]
            left_out = [part for part in left_out if len(part) and part.log_mass > least]
            searching = searching and len(self.witnesses[-1].beyond(law, limit)) > 0 and bool(left_out)
            if (ready and not left_out) or round_ == _ROUNDS:
                return
            for part in left_out:
                fresh = fresh.joined(part)
            if not len(fresh):
                return
            # A law that reaches nothing was shrunk too far: the chain's points hold more than was supposed.
            self.cloud = attrs.evolve(fresh, independent=True) if lost else fresh
            if searching:
                self.slopes = slopes(self._oracle(), self.cloud, left_out)
            self._fit()
            if not left_out and fresh.effective_size >= _ENOUGH:
                return


def _calibrated(cloud: Cloud, fresh: Cloud, law: Law, limit: float) -> Cloud:
    """A lucky chain can overstate its mass a hundredfold. Scale it down to what fresh samples find where both reach."""
    shared = cloud.take(cloud.log_terms(law) <= limit)
    excess = shared.log_mass - fresh.log_mass if len(shared) else 0.0
    return attrs.evolve(cloud, log_masses=cloud.log_masses - max(excess, 0.0))


def _overfit(law: Law, fitter: Fitter) -> float:
    """Return by how much a law flatters itself on the cloud that it was fitted to."""
    components: int = getattr(law.family, "components", 1)
    return float(np.exp(min((components - 1) * min(fitter.dim, 16) * fitter.error**2, 3)))


def means_of(law: Law) -> Array:
    return law.family.unpack(law.theta)[1] if hasattr(law.family, "unpack") else law.theta[None]
