"""The choice in a checkpoint. The first release had a stage of its own for each kind of noise; those still open."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from tiltmc import Candidate, Run
from tiltmc_methods.selection.choice import Choice, choose
from tiltmc_methods.strategies.rare_moves import probe_of

# A stage's name seeds its random streams, and finds it in users' checkpoints, so it cannot be changed.
_STAGE = "survey"


def _from_plan(outcome: Mapping[str, Any], **more: Any) -> Candidate:
    return Candidate(**outcome["plan"], probes=outcome.get("witnesses", ()), line=outcome.get("line"), **more)


def _from_branches(outcomes: Sequence[Mapping[str, Any]]) -> Candidate:
    total = sum(outcome["size"] for outcome in outcomes)
    parts = [_from_plan(outcome, stepwise=True, share=outcome["size"] / total + 0.02) for outcome in outcomes]
    if len(parts) > 1:
        return Candidate(branches=parts, stepwise=True)
    missed = outcomes[0]["missed"]  # rare moves that plain paths must meet before they can be trusted
    return attrs.evolve(parts[0], probes=[probe_of(missed["limit"], missed["mass"])] if missed else ())


def has_choice(run: Run) -> bool:
    """Tell whether the checkpoint is of a run that sampled whole paths, and never thought of cycles."""
    stored = run.journal.stages if run.journal else {}
    return "renewal" not in stored and bool({_STAGE, "branches 0"} & stored.keys())


def kept_choice(run: Run, attempt: int = 0, *, stepwise: bool) -> Choice | None:
    """Choose as one stage, or look the choice up in the run's checkpoint."""
    stored, stage = run.journal.stages if run.journal else {}, f"{_STAGE} {attempt}" if attempt else _STAGE
    if "tuning" in stored:
        return Choice(Candidate(probes=()))
    if "jumps" in stored:
        return Choice(_from_plan(run.once("jumps", dict)))
    if f"branches {attempt}" in stored:
        outcomes: Any = run.once(f"branches {attempt}", list)
        if stage not in stored:
            return Choice(_from_branches(outcomes))
    outcome = run.once(stage, lambda: choice.to_dict() if (choice := choose(run, stepwise=stepwise)) else None)
    if outcome is None or "plan" not in outcome:
        return None if outcome is None else Choice.from_dict(outcome)
    splitting = Candidate(words="splitting", estimator="splitting", floor=outcome.get("floor", 0.0))
    return Choice(
        _from_plan(outcome, variance_crude=outcome["crude"]), outcome["passed"], splitting if outcome["rare"] else None
    )
