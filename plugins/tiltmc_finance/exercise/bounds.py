"""What the estimators of early exercise share: their pilot paths, and how bounds become a result."""

from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Estimate, JobError, Notice, Points, Run, Series, Trait, sample_until_done, supports
from tiltmc_finance.exercise.contract import Contract, Position
from tiltmc_processes import PeriodicModel

_PILOT_NUMBERS = 2**25
_FEWEST_JUMPS = 20
_MOST_FOR_JUMPS = 2**18


class AbstractExercising:
    needs: ClassVar[tuple[str, ...]] = (Trait.EXERCISABLE, Trait.UNTILTED, Trait.UNTUNED)
    offers: ClassVar[tuple[str, ...]] = (Trait.EXERCISING,)
    defaults: ClassVar = {"measure": ["none"], "optimizer": ["fixed"], "sampler": ["pseudo"]}

    def check(self, model: Any) -> None:
        if not supports(model, PeriodicModel):
            raise JobError(
                "early exercise needs a model whose future depends on a few numbers, and not on its whole past: a "
                "diffusion, or a `PeriodicModel`, which has `initial` and `period`"
            )


def _pilot_block(contract: Contract, spread: int, points: Points) -> list[Position]:
    start, first = contract.start(len(points)), contract.periods[0]
    state, assets = start.state, contract.problem.model.layout.shape[0]
    for turn in range(spread):
        stream = points.stream.child(f"spread {turn}")
        state = first.advance(state, first.noise.draw(Points(stream.uniforms(len(points), first.noise.dim), stream)))
    # Every other path keeps the true start, so that the likely states are not thinned out.
    state = np.where(np.arange(len(points)) % 2, np.vstack([state[:assets], start.state[assets:]]), start.state)
    return list(contract.positions(contract.draws(points), attrs.evolve(start, state=state)))


def pilot_paths(run: Run, contract: Contract, wanted: int, spread: int = 0) -> list[Position]:
    """Return paths to fit on, date by date. Half of them start where `spread` first periods take them."""
    numbers = (len(contract.problem.model.initial) + 4) * len(contract.periods)
    count = max(min(wanted, _PILOT_NUMBERS // numbers, run.evaluations_left // 4), 2)
    task, sampler = partial(_pilot_block, contract, spread), run.make("sampler", "pseudo")
    blocks = list(run.blocks(task, contract.size, sampler, run.stream(), 0, count))
    run.evaluations += count
    return [Position.joined(parts) for parts in zip(*blocks, strict=True)]


def sampled(run: Run, contract: Contract, series: Series, first: int = 2048) -> Estimate:
    """Sample until done. No measure is tuned, so a rare source of jumps needs enough paths to show at all."""
    means = contract.problem.model.noise.means.sum(axis=0) if Trait.JUMPS in contract.problem.traits else np.zeros(1)
    needed = _FEWEST_JUMPS / means[means > 0].min(initial=np.inf)
    found = sample_until_done(run, series, max(first, int(min(needed, _MOST_FOR_JUMPS))))
    message = f"One source of jumps is so rare that it takes {needed:,.0f} paths to show. Set `samples` to as many."
    return found.noting(*[Notice("few-hits", message, doubts=True)] * bool(found.samples < needed))


def bound(estimate: Estimate, least: float) -> Estimate:
    """No price is under the value of exercising at once."""
    low, high = (max(end, least) for end in estimate.interval)
    estimate = attrs.evolve(estimate, value=max(estimate.value, least), interval=(low, high))
    return attrs.evolve(estimate, variance_crude=None, law=None)


def for_the_holder(estimate: Estimate, contract: Contract) -> Estimate:
    """Turn an estimate of what the issuer's best choice is worth to the issuer into the contract's value."""
    if contract.party >= 0:
        return estimate
    sides = {"lower": "upper", "upper": "lower"}
    fields = {sides[name]: side | {"value": -side["value"]} for name, side in estimate.fields.items()}
    return attrs.evolve(
        estimate, value=-estimate.value, interval=(-estimate.interval[1], -estimate.interval[0]), fields=fields
    )


def as_field(estimate: Estimate) -> dict[str, float]:
    return {"value": estimate.value, "stderr": estimate.stderr}


def one_bound(estimate: Estimate, side: str, contract: Contract) -> Estimate:
    estimate = bound(estimate, contract.at_once)
    estimate = for_the_holder(attrs.evolve(estimate, fields={side: as_field(estimate)}), contract)
    side = "an upper" if "upper" in estimate.fields else "a lower"
    return estimate.noting(Notice("bound-only", f"This is only {side} bound on the price. `primal-dual` gives both."))
