"""Explore a problem, and fit the laws that are worth a trial.

1. Plain samples, and subset simulation if few of them pay, give a first population.
2. A shift is fitted to it, and mixtures too if the shift is poor.
3. Fresh samples from the best law replace the population. Points that the law draws too seldom, from the first
   population or from a search, join them. This repeats until nothing is left out.
"""

import math
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Notice, Oracle, Run, Trait
from tiltmc_methods.exploration.fitting import Fitter, rescaled
from tiltmc_methods.exploration.gradients import ActiveSubspace, active_subspace
from tiltmc_methods.exploration.moves import Particles
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.exploration.search import RegionSearch
from tiltmc_methods.exploration.subset import affordable, subset_simulation
from tiltmc_methods.measures.mean_shift import Shifts

_PARTICLES = 1024  # 200 pass each level
_SURVIVING = 0.2  # the usual choice in subset simulation
_FRESH = 2048  # fits a dozen regions
_MOST_NUMBERS = 2**22  # 32 MB
_ROUNDS = 8  # each adds up to 8 regions
_MOST_RECORDED = 256  # dimensions; keeps a result small
_ENOUGH = 150  # effective points, which fit a mean to a twelfth of a deviation
_LOST = 5  # hits, under which a law has missed the region
_MUCH_LOWER = 1.0  # a fall in the log limit that can uncover regions
_TIGHTEST_USUAL = 1e-4  # the tolerance supposed for a job with none
_WIDTHS_WITHOUT_A_LEAD = (3.0, 8.0, 20.0)  # reach about 1e-3, 1e-15 and 1e-88


@attrs.define(eq=False)
class Exploration:
    """What is known of where a problem pays. `laws` is empty if nowhere was found; its first is the best.

    It is `cut_short` unless it ended with a full search that found nothing left out.
    """

    run: Run
    dim: int
    population: Population
    subspace: ActiveSubspace
    laws: list[Law] = attrs.field(factory=list)
    probes: list[Population] = attrs.field(factory=list)
    notices: list[Notice] = attrs.field(factory=list)
    history: list[dict[str, Any]] = attrs.field(factory=list)
    levels: int = 0
    log_probability: float = 0.0
    scored: bool = False
    cut_short: bool = False
    _starved: bool = False

    @classmethod
    def _blank(cls, run: Run) -> "Exploration":
        nothing = np.empty((0, dim := run.problem.model.noise.dim))
        return cls(run, dim, Population.of(nothing, np.empty(0), 0.0), ActiveSubspace(nothing.T, np.empty(0)))

    @classmethod
    def of(cls, run: Run) -> "Exploration":
        exploration = cls._blank(run)
        try:
            exploration._explore()
            if len(exploration.population):
                exploration._refine()
        except BudgetSpent:
            exploration.cut_short = True
            if len(exploration.population) and not exploration.laws:
                exploration._fit()
        return exploration

    @classmethod
    def near(cls, run: Run, family: Any, theta: Array) -> "Exploration | None":
        """Start from a law tuned for a like problem. Return None unless its weights are even, and it misses nothing."""
        dim = run.problem.model.noise.dim
        law = Law(family, theta)
        if not law.is_mixture:
            law = Law(Shifts(dim), family.shift(theta) if len(theta) else np.zeros(dim))
        exploration = cls._blank(run)
        try:
            batch = exploration._oracle(law).draw(law.theta, exploration._rows(_PARTICLES, 10))
            exploration.population = Population.of(batch.statistics, batch.values, batch.log_weights)
            if exploration.population.effective_size < len(batch) / (8 if law.theta.any() else 3):
                return None
            law = law if law.is_mixture else rescaled(exploration.population, law.theta)
            exploration.laws, exploration.levels, limit = (
                [law],
                int(exploration.distance > 2),
                exploration.population.log_terms(law).max() + 1,
            )
            least = exploration._negligible(exploration.population.log_mass)
            exploration.probes = [exploration._searched(law, limit, least, exploration.distance)]
        except BudgetSpent:
            return None
        left_out = exploration.probes[0].beyond(law, limit)
        return None if len(left_out) and left_out.log_mass > least and exploration.levels else exploration

    @property
    def untilted(self) -> Law:
        return Law(Shifts(self.dim), np.zeros(self.dim))

    @property
    def distance(self) -> float:
        """How far out the paying region lies, in standard deviations, judged by its probability."""
        log_probability = float(np.logaddexp.reduce(self.population.log_masses - self.population.log_values))
        return math.sqrt(2 * max(-log_probability, 0))

    @property
    def floor(self) -> float:
        """For an event, the greatest probability that one search's probes show beyond doubt."""
        masses = [np.exp(probe.log_masses) for probe in self.probes[1:]]
        sure = [float(part.sum() - 4 * np.linalg.norm(part)) for part in masses]
        return max([0.0, *sure]) if Trait.EVENT in self.run.problem.traits else 0.0

    def _oracle(self, law: Law | None = None) -> Oracle:
        return Oracle(self.run, (law or self.untilted).family, 0)

    def _rows(self, wanted: int, parts: float) -> int:
        return affordable(self._oracle(), min(wanted, max(_MOST_NUMBERS // self.dim, 32)), parts)

    def _explore(self) -> None:
        oracle = self._oracle()
        batch = oracle.draw(oracle.start, self._rows(_PARTICLES if self.dim <= 256 else _PARTICLES // 2, 20))
        self.population, self.scored = Population.of(batch.statistics, batch.values, 0.0), batch.scores is not None
        if batch.scores is not None and batch.hits < _SURVIVING / 2 * len(batch):
            subsets = subset_simulation(oracle, Particles(batch.statistics, batch.values, batch.scores), _SURVIVING, 2)
            self.levels, self.log_probability = len(subsets.levels), subsets.log_probability
            self.population = subsets.population if len(subsets.population) else self.population
        for distance in _WIDTHS_WITHOUT_A_LEAD:
            if not len(self.population):
                self.population = self._searched(self.untilted, -np.inf, -np.inf, distance)
        self.probes.append(self.population)

    def _searched(self, law: Law, log_limit: float, log_least: float, distance: float) -> Population:
        search = RegionSearch(self._oracle(), self.dim, law, log_limit, log_least, self.notices)
        found, self._starved = search.search(distance), search.starved
        self.cut_short = self._starved
        return found

    def _fit(self) -> None:
        fitter = Fitter.of(self.population, self.subspace)
        self.laws = [fitter.shift()]
        if self.dim <= _MOST_RECORDED:
            step = {"evaluations": self.run.evaluations, "parameter": self.laws[0].theta}
            first = {"evaluations": 0, "parameter": np.zeros(self.dim)}
            self.history = [*(self.history or [first]), step]
        # A flat boundary at distance b gives a second moment near 1.25 b + 0.5.
        if self.population.second_moment(self.laws[0]) > 2 * self.distance + 2:
            self.laws += fitter.mixtures()
            self.laws.sort(key=lambda law: self.population.second_moment(law) * _overfit(law, fitter))

    def _fresh(self, law: Law, round_: int) -> Population:
        wanted = max(_FRESH, 4 * self.dim) << min(round_, 2)
        batch = self._oracle(law).draw(law.theta, self._rows(wanted, 3))
        return Population.of(batch.statistics, batch.values, batch.log_weights)

    def _negligible(self, log_mass: float) -> float:
        """Return the log of a mass that is too small to matter beside this one, at the job's tolerance."""
        settings = self.run.settings
        relative = math.log(settings.rel_tol or _TIGHTEST_USUAL) + log_mass
        return (min(math.log(settings.abs_tol), log_mass - 3) if settings.abs_tol else relative) - 3

    def _refine(self) -> None:
        self.subspace = active_subspace(self._oracle(), self.population)
        self._fit()
        searching, searched_to = True, math.inf
        for round_ in range(_ROUNDS + 1):
            law, population = self.laws[0], self.population
            if round_ and affordable(self._oracle(), _FRESH, 3) < min(len(population), _FRESH):
                return  # the budget's last crumbs would replace the population with a worse one
            ready = round_ == 0 and not self.levels and population.effective_size >= _ENOUGH
            fresh = population if ready else self._fresh(law, round_)
            limit = fresh.log_terms(law).max() + 1 if len(fresh) else -np.inf
            lost = len(fresh) < _LOST
            if round_ == 0 and fresh.effective_size >= _ENOUGH:
                self.probes[0] = population = _calibrated(population, fresh, law, limit)
            least = self._negligible(population.log_mass)
            # A poor law's large terms set a limit that hides regions, so a better law is searched again.
            if searching := searching or limit < searched_to - _MUCH_LOWER or round_ == _ROUNDS:
                self.probes.append(self._searched(law, limit, least, self.distance))
                searched_to = limit
            left_out = [probe.beyond(law, limit) for probe in self.probes]
            left_out = [part for part in left_out if len(part) and part.log_mass > least]
            self.cut_short = self._starved or bool(left_out)
            searching = searching and len(self.probes[-1].beyond(law, limit)) > 0 and bool(left_out)
            if (ready and not left_out) or round_ == _ROUNDS:
                return
            for part in left_out:
                fresh = fresh.joined(part)
            if not len(fresh):
                return
            # A law that reaches nothing was shrunk too far: the chain's points hold more than was supposed.
            self.population = attrs.evolve(fresh, independent=True) if lost else fresh
            if searching:
                self.subspace = active_subspace(self._oracle(), self.population, left_out)
            self._fit()
            if not left_out and fresh.effective_size >= _ENOUGH:
                return


def _calibrated(population: Population, fresh: Population, law: Law, limit: float) -> Population:
    """A lucky chain can overstate its mass a hundredfold. Scale it down to what fresh samples find where both reach."""
    shared = population.take(population.log_terms(law) <= limit)
    excess = shared.log_mass - fresh.log_mass if len(shared) else 0.0
    return attrs.evolve(population, log_masses=population.log_masses - max(excess, 0.0))


def _overfit(law: Law, fitter: Fitter) -> float:
    """Return by how much a law flatters itself on the population that it was fitted to."""
    return float(np.exp(min((len(law.means) - 1) * min(fitter.dim, 16) * fitter.error**2, 3)))
