"""Ask each strategy that serves the problem, try and audit what it proposes, and keep the best."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import attrs

from tiltmc import BudgetSpent, Candidate, CostlyStrategy, JobError, Notice, Run, Strategy, Trait, supports
from tiltmc_methods.exploration.population import Population
from tiltmc_methods.selection.audit import foreseen, judged, searchable
from tiltmc_methods.selection.balance import balanced_probes, needs_balance
from tiltmc_methods.selection.laws import law_of, laws_of, measure_names
from tiltmc_methods.selection.trial import FIRST_TRIAL, LONGEST_TRIAL, Trial, samples_needed, trial

_WORTH_ASKING = 4  # so asking adds at most a quarter to a job
_MOST_MENDS = 3  # each adds all the regions that one search finds
_MOST_GAP = 6.0  # in standard errors of small trials, whose tails are heavier than normal
_SHARE_OF_TIME = 0.75  # pilots stop starting at 0.6; one that is under way is cut here
_MOST_SAVED = 4096  # numbers of the axes that a result keeps for `start_from`


class MendingStrategy(Protocol):
    """A strategy that can do better once it has seen why its best candidate failed."""

    def mended(self, run: Run, failed: Trial) -> Iterable[Candidate]: ...


class Choice(NamedTuple):
    """The best candidate, whether it passed its trial, and the one to hand over to if it fails."""

    candidate: Candidate
    passed: bool = True
    fallback: Candidate | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "candidate": self[0].to_dict(),
            "passed": self.passed,
            "fallback": self.fallback and self.fallback.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Choice":
        fallback = data["fallback"] and Candidate.from_dict(data["fallback"])
        return cls(Candidate.from_dict(data["candidate"]), data["passed"], fallback)


@attrs.define(eq=False)
class _Selection:
    """`owners` names the strategy of each trial, and `found` holds the points of the audit's searches."""

    run: Run
    stepwise: bool
    owners: dict[Trial, str] = attrs.field(factory=dict)
    fallback: Candidate | None = None
    found: list[Population] = attrs.field(factory=list)

    @property
    def best(self) -> Trial | None:
        return min(self.owners, key=lambda trial: trial.rank, default=None)

    def _try(self, name: str, proposed: Iterable[Candidate]) -> list[Trial]:
        candidates = [one for one in proposed if self.stepwise or not (one.stepwise or one.branches or one.shape)]
        self.fallback = next((one for one in candidates if one.estimator), self.fallback)
        size = best.estimate.samples if (best := self.best) and best.passed else FIRST_TRIAL
        trials = trial(self.run, [one for one in candidates if not one.estimator], size)
        self.owners |= dict.fromkeys(trials, name)
        return trials

    def _audit(self, trial: Trial) -> None:
        run, candidate, estimate = self.run, trial.candidate, trial.estimate
        if needs_balance(run, candidate):
            probes = balanced_probes(run, *laws_of(run, candidate), estimate, candidate.bounded)
            trial.candidate = attrs.evolve(candidate, probes=[*(candidate.probes or ()), *probes])
            trial.estimate = judged(estimate, probes)
        elif (
            candidate.probes is None and not candidate.stepwise and estimate.diagnostics.get("log10_value") is not None
        ):
            law, samples = law_of(run, candidate), max(samples_needed(run, estimate), estimate.samples)
            with suppress(BudgetSpent):
                probes, trial.missed = (
                    foreseen(run, law, estimate, samples, self.found) if searchable(run, law.family) else ([], None)
                )
                trial.candidate, trial.estimate = attrs.evolve(candidate, probes=probes), judged(estimate, probes)

    def ask(self, name: str, strategy: Strategy) -> None:
        """Try a strategy's candidates, and audit them from the best down until one stands. It may mend the others."""
        waiting, mends = self._try(name, strategy.propose(self.run)), 0
        while waiting:
            self._audit(first := waiting.pop(0))
            if first.passed or not first.estimate.samples:
                return
            if supports(strategy, MendingStrategy) and (mends := mends + 1) <= _MOST_MENDS:
                waiting += self._try(name, strategy.mended(self.run, first))
            waiting = [one for one in sorted(waiting, key=lambda one: one.rank) if one.passed or one.rank <= first.rank]

    def persist(self) -> None:
        """Give the closest of the failed candidates a longer trial, which may spare a fallback its millions."""
        if self.fallback and (best := self.best) and not best.passed and not best.missed:
            size = 4 * best.estimate.samples
            if size and (longer := trial(self.run, [best.candidate], size, LONGEST_TRIAL)[0]).estimate.samples:
                self.owners[longer] = self.owners.pop(best)
                self._audit(longer)

    def _verdict(self, trial: Trial, best: Trial) -> str:
        if not trial.estimate.samples:
            return "there was no room for a trial" if trial is best or not best.passed else "a rival was good enough"
        if trial is not best:
            return trial.fault or "its error was larger"
        if trial.fault:
            return f"it came closest, though {trial.fault}"
        count = sum(bool(one.estimate.samples) for one in self.owners)
        return f"the least error of {count} trials" if count > 1 else "its trial passed the checks"

    def report(self, best: Trial) -> None:
        run, chosen = self.run, best.candidate
        run.diagnostics |= {
            **chosen.diagnostics,
            "choice": f"`{self.owners[best]}`: {chosen.words}; {self._verdict(best, best)}",
        }
        if chosen.axes is not None:
            run.diagnostics["axes"] = chosen.axes[:, : max(_MOST_SAVED // len(chosen.axes), 1)]
        run.diagnostics["trials"] = rows = []
        for one in sorted(self.owners, key=lambda trial: trial.rank):
            found, candidate = one.estimate, one.candidate
            rows += [
                {"strategy": self.owners[one], "candidate": candidate.words, "measure": measure_names(candidate)}
                | {"rotation": candidate.diagnostics.get("rotation", "none"), "passed": one.passed}
                | {"samples": found.samples, "value": found.value, "stderr": found.stderr}
                | {"variance": found.stderr**2 * found.samples, "verdict": self._verdict(one, best)}
            ] * bool(found.samples)
            gap, error = abs(found.value - best.estimate.value), math.hypot(found.stderr, best.estimate.stderr)
            if one.passed and self.owners[one] != self.owners[best] and gap > _MOST_GAP * error > 0:
                message = (
                    f"The strategy `{self.owners[best]}` gave {best.estimate.value:.4g} in its trial, and "
                    f"`{self.owners[one]}` {found.value:.4g}. One is wrong; name each as the job's `strategy`."
                )
                run.notices.append(Notice("disagreement", message, doubts=True))


def _effort(run: Run, strategy: Strategy) -> float:
    return strategy.effort(run) if supports(strategy, CostlyStrategy) else 0.0


def _strategies(run: Run, stepwise: bool) -> list[tuple[str, Strategy]]:
    if (named := run.pipeline.strategy) is None:
        usable = run.usable("strategy", without=() if stepwise else (Trait.STEPWISE,))
        return sorted(usable.items(), key=lambda entry: _effort(run, entry[1]))
    if not named.serves(run):
        raise JobError(
            "it does not serve this problem; leave it out, and every strategy that does is asked", "strategy"
        )
    return [((run.table("strategy", named) or {"type": type(named).__name__})["type"], named)]


def choose(run: Run, *, stepwise: bool = True, without: type | None = None) -> Choice | None:
    """Return None if nothing was proposed. Unless `stepwise`, the choice is one law that draws all its noise at once.

    A strategy's notices count only if it wins. Its error ends the run only if no other has a candidate that passes.
    """
    selection, notices, errors = _Selection(run, stepwise), dict[str, list[Notice]](), dict[str, Exception]()
    for name, strategy in (entry for entry in _strategies(run, stepwise) if type(entry[1]) is not without):
        best, known = selection.best, len(run.notices)
        if best and (best.passed or not best.estimate.samples) and not _worth_asking(run, best, _effort(run, strategy)):
            continue
        try:
            with run.within(_SHARE_OF_TIME):
                if strategy.serves(run):
                    selection.ask(name, strategy)
        except BudgetSpent:
            pass
        except Exception as error:
            errors[name] = error
        notices[name], run.notices = run.notices[known:], run.notices[:known]
    selection.persist()
    best = selection.best
    for name, problem in errors.items():
        if not (best and best.passed):
            raise problem
        run.notices.append(Notice("strategy-failed", f"The strategy `{name}` was skipped: {problem!r}."))
    run.notices += notices[selection.owners[best]] if best else [notice for own in notices.values() for notice in own]
    if best is None:
        return None
    selection.report(best)
    return Choice(best.candidate, best.passed or not best.estimate.samples, selection.fallback)


def _worth_asking(run: Run, best: Trial, effort: float) -> bool:
    needed = min(samples_needed(run, best.estimate), run.evaluations_left)
    return not effort or (best.passed and not best.candidate.final and needed > _WORTH_ASKING * effort)
