"""Derivatives in a job's keys, by finite differences on the same noise, under the law tuned for the value.

Where model and payoff are both free of jumps, a tiny step gives the pathwise derivative. Otherwise, and for a
second derivative, a tiny step would see nothing. Then the step is sized from a pilot to move the payoff by about
a tenth, and by more where few samples cross a jump and the variance is high. The stencil is of fourth order, and a
tenth of its gap from the second-order one is added to the error.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points
from tiltmc._base.tables import Table
from tiltmc._base.traits import Trait
from tiltmc._engine.items import summed
from tiltmc._engine.moves import TINY, Derivative, Mover, Moves, Path, stencil_of
from tiltmc._engine.run import Run
from tiltmc._engine.series import Series
from tiltmc._protocols.estimate import Estimate, Part
from tiltmc._protocols.model import DifferentiableModel
from tiltmc._protocols.noise import ParametricNoise
from tiltmc._protocols.problem import Problem, Size, Terms, Tilted

_ROUNDING = 1e-12  # what a long path's rounding can add up to
_CHANGE = 0.12  # enough samples cross a jump, and the fourth-order bias is slight
_QUIET, _MOST_WIDENING = 0.02, 2.5  # a noisier figure takes a wider step; wider still, its bias would be the greater
_SHARE_OF_GAP = 0.1  # each further order has cut the bias by more than that
_FEW_MOVES = 5  # the root of the number of rare moves up to which the allowance for unseen ones covers their skew
_PILOT = 1024  # sizes a step to about 10%
_FEWEST_SAMPLES = 2**14  # differences are rarer and noisier than values


def _reweighted(base: Problem, moved: Problem, noise: Any, values: Array) -> Array:
    ours = base.model.noise
    return values * np.exp(ours.log_ratio(moved.model.noise, noise)) if supports(ours, ParametricNoise) else values


def _change(law: Tilted, moved: Problem, points: Points) -> tuple[float, Array]:
    """Return how far a step moves the weighted payoff, the score or the state, each against its own size.

    The changes of the weighted payoff come with that.
    """
    noise, log_weights = law.family.draw(law.theta, points)
    before, after = law.problem.paths(noise), moved.paths(noise)
    (values, scores), (later, later_scores) = law.problem.valued(before, scored=True), moved.valued(after, scored=True)
    weights = 1.0 if log_weights is None else np.exp(log_weights - log_weights.max())
    gaps = (
        (_reweighted(law.problem, moved, noise, later) - values)
        * weights
        / max(np.mean(np.abs(values) * weights), 1e-300)
    )
    changes = [np.abs(gaps).mean()]
    pairs = [(before.x, after.x)]
    if scores is not None and later_scores is not None and np.abs([scores, later_scores]).max() < 1e300:
        pairs.append((scores, later_scores))
    for old, new in pairs:
        spread = np.abs(old - np.median(old, axis=0)).mean(axis=0)
        changes.append(np.max(np.abs(new - old).mean(axis=0) / np.where(spread > 0, spread, np.inf)))
    return float(max(changes)), gaps


@attrs.frozen(eq=False)
class _Stencils:
    """Chooses the formula of each derivative, on the first part of an estimate."""

    run: Run
    mover: Mover
    part: Part

    def _moved(self, moves: Moves) -> Problem:
        return self.part.of(self.mover(moves))

    def _allows(self, path: Path, step: float) -> bool:
        try:
            return bool(stencil_of(self._moved, path, step))
        except JobError:
            return False

    def _step(self, path: Path) -> float:
        run, law, gaps = self.run, attrs.evolve(self.part.law, problem=self._moved(())), np.zeros(1)
        step, good = (share * self.mover.scale(path) for share in (0.01, TINY))
        for _ in range(6):
            if not self._allows(path, step):
                step /= 8
                continue
            moved = self._moved(((path, step * stencil_of(self._moved, path, step)[1]),))
            size, good = max(min(_PILOT, self.part.samples // 8, run.evaluations_left // 16), 2), step
            task, sampler = partial(_change, law, moved), run.make("sampler", "pseudo")
            changes, parts = zip(*run.blocks(task, law.size, sampler, run.stream(), 0, size), strict=True)
            run.evaluations, gaps = run.evaluations + 2 * size, np.concatenate(parts)
            step *= (factor := float(np.clip(_CHANGE / (np.mean(changes) + 1e-300), 1 / 16, 8)))
            if 0.5 < factor < 2:
                break
        # Where few samples cross a jump, the variance falls as one over the step.
        noise = gaps.var() / max(gaps.mean() ** 2, 1e-300) / self.part.samples * good / step
        widening = 1 if Trait.CONTINUOUS in run.problem.traits else np.clip(noise / _QUIET**2, 1, _MOST_WIDENING)
        return float(next((one for one in (step * widening, step) if self._allows(path, one)), good))

    def _formula(self, derivative: Derivative, steps: dict[Path, float], points: int) -> dict[Moves, float]:
        formula: dict[Moves, float] = {(): 1.0}
        for path in dict.fromkeys(derivative.paths):
            order, step = derivative.paths.count(path), steps[path]
            stencil = stencil_of(self._moved, path, step)[:points]
            formula = {
                moves + ((path, multiple * step),) * bool(multiple): share * weight / step**order
                for moves, share in formula.items()
                for multiple, weight in zip(stencil, _weights(stencil, order), strict=True)
                if abs(weight) > 1e-9
            }
        return formula

    def formulas(self, wanted: list[Derivative]) -> Iterator[dict[Moves, float]]:
        """Yield each derivative's formula, and then, unless it is pathwise, its gap from the simpler one."""
        problem = self.run.problem
        wide = list(dict.fromkeys(path for one in wanted if not _is_pathwise(problem, one) for path in one.paths))
        sizes = self.run.once(f"steps of {wide}", lambda: [self._step(path) for path in wide])
        for one in wanted:
            if _is_pathwise(problem, one):
                yield self._formula(one, {one.paths[0]: TINY * self.mover.scale(one.paths[0])}, 2)
                continue
            fine, rough = (self._formula(one, dict(zip(wide, sizes, strict=True)), points) for points in (5, 3))
            yield fine
            yield {moves: fine.get(moves, 0.0) - rough.get(moves, 0.0) for moves in fine | rough}


def _weights(stencil: tuple[int, ...], order: int) -> Array:
    """Return the finite-difference weights of a derivative, for unit steps."""
    return np.linalg.solve(np.vander(stencil, increasing=True).T, math.factorial(order) * np.eye(len(stencil))[order])


@attrs.frozen(eq=False)
class _Differences:
    """Its rows are `weights` times the changes that each of `problems` makes to the payoff."""

    law: Tilted
    problems: list[Problem]
    weights: Array

    @property
    def size(self) -> Size:
        return self.law.size._replace(width=max(self.law.size.width, len(self.problems)))

    def __call__(self, points: Points) -> Terms:
        base = self.law.problem
        noise, log_weights = self.law.family.draw(self.law.theta, points)
        values = base.evaluate(noise)[0]
        changes = [_reweighted(base, moved, noise, moved.evaluate(noise)[0]) - values for moved in self.problems]
        return Terms(self.weights @ np.array(changes), log_weights, (1 + len(changes)) * len(points))


def _is_pathwise(problem: Problem, derivative: Derivative) -> bool:
    smooth = {Trait.CONTINUOUS, Trait.SMOOTH} <= problem.traits and Trait.EXERCISABLE not in problem.traits
    return smooth and len(derivative.paths) == 1


def cost_of(problem: Problem, wanted: list[Derivative]) -> int:
    """Return the most evaluations that one sample of the derivatives takes."""
    return 1 + sum(1 if _is_pathwise(problem, one) else 5 ** len(set(one.paths)) - 1 for one in wanted)


def _unseen(found: Estimate, size: float) -> float:
    """Where hardly a sample differs by more than rounding, return what one more would add. `size` is the stencil's."""
    rounding = found.diagnostics.get("log_largest", -math.inf) < math.log(_ROUNDING * abs(size) + 1e-300)
    return _CHANGE * abs(size) / found.samples if found.samples and (rounding or "few-hits" in found.doubts) else 0.0


def _sampled(run: Run, problems: Sequence[Problem], weights: Array, part: Part, label: str) -> Series:
    base, *moved = map(part.of, problems)
    differences = _Differences(attrs.evolve(part.law, problem=base), moved, weights)
    series = Series(run, differences, run.pipeline.sampler, part.stream, len(problems), label=label)
    series.extend(-(-part.samples // series.replicates.size) * series.replicates.size)
    return series


def _placed(earlier: list[Any], entry: tuple[int, ...], figure: object) -> object:
    """Add the next figure to nested lists."""
    if not entry:
        return figure
    return [*earlier[: entry[0]], _placed(earlier[entry[0]] if entry[0] < len(earlier) else [], entry[1:], figure)]


def _enter(figure: Table, one: Derivative, value: float, stderr: float, reach: float) -> None:
    for name, number in (("value", value), ("stderr", stderr), ("interval", [value - reach, value + reach])):
        figure[name] = _placed(figure.get(name, []), one.entry, number)


def _by_likelihood_ratio(estimate: Estimate, mover: Mover, wanted: list[Derivative]) -> Estimate:
    """The estimate's own samples have given the derivatives already.

    A move that is too rare to be drawn may yet matter, as its score is one over the key. The error allows for one more
    sample with such a move, which changes the value by its own size.
    """
    if not estimate.slopes:
        return estimate.noting(Notice("no-sensitivities", "The value came from no samples that give sensitivities."))
    figures, notices = dict[str, Table](), list[Notice]()
    for one, found in zip(wanted, estimate.slopes, strict=True):
        size = found.diagnostics.get("size", math.hypot(estimate.value, estimate.stderr * estimate.samples**0.5))
        unseen = size / (found.samples * mover.scale(one.paths[0]))
        stderr, reach = (0.0, 0.0) if "no-hits" in found.doubts else (found.stderr, found.half_width)
        if stderr > _FEW_MOVES * unseen:
            notices += [attrs.evolve(n, message=f"For {one.name}: {n.message}") for n in found.notices if n.doubts]
        _enter(figures.setdefault(one.name, {}), one, found.value, math.hypot(stderr, unseen), reach + 3 * unseen)
    return attrs.evolve(estimate, fields={**estimate.fields, "sensitivities": figures}).noting(*notices)


def with_sensitivities(run: Run, estimate: Estimate, mover: Mover, wanted: list[Derivative]) -> Estimate:
    if supports(run.problem.model, DifferentiableModel):
        return _by_likelihood_ratio(estimate, mover, wanted)
    if not (parts := estimate.sampled_parts(0 if run.settings.samples else _FEWEST_SAMPLES)):
        return estimate.noting(Notice("no-sensitivities", "The value was not sampled, so it has no sensitivities."))
    formulas = list(_Stencils(run, mover, parts[0]).formulas(wanted))
    moves = list(dict.fromkeys(move for formula in formulas for move in formula if move))
    weights = np.array([[formula.get(move, 0.0) for move in moves] for formula in formulas])
    series = [_sampled(run, [*map(mover, ((), *moves))], weights, part, str(wanted)) for part in parts]

    def read(row: int) -> Estimate:
        return summed([run.read(one.tally(row), jumps=True) for one in series], parts)

    figures, notices, rows = dict[str, Any](), list[Notice](), iter(range(len(formulas)))
    for one in wanted:
        found, pathwise = read(row := next(rows)), _is_pathwise(run.problem, one)
        bias = abs(20 * TINY * found.value if pathwise else _SHARE_OF_GAP * read(next(rows)).value)
        # A gap between bounds is taken to change by its own size over the distance in which the payoff does.
        size = np.abs(weights[row]).sum()
        bias += _CHANGE ** len(one.paths) * size * sum(part.gap for part in parts)
        stderr, reach = math.hypot(found.stderr, bias + found.fields.get("bias", 0)), found.half_width + bias
        doubts = [attrs.evolve(n, message=f"For {one.name}: {n.message}") for n in found.notices if n.doubts]
        if not pathwise and (unseen := _unseen(found, estimate.value * size)):
            stderr, reach, doubts = math.hypot(stderr, unseen), reach + 3 * unseen, []
        unmoved = Notice("all-agree", f"No sample changed with {one.name}. Its interval allows for a share that do.")
        notices += [unmoved] if "no-hits" in found.doubts else doubts
        _enter(figures.setdefault(one.name, {}), one, found.value, stderr, reach)
    if any(one.samples < part.samples for one, part in zip(series, parts, strict=True)):
        drawn = sum(one.samples for one in series)
        notices.append(Notice("budget", f"A budget ran out after {drawn:,} samples of the sensitivities. Raise it."))
    return attrs.evolve(estimate, fields={**estimate.fields, "sensitivities": figures}).noting(*notices)
