"""Derivatives in a job's keys, by finite differences on the same noise, under the law tuned for the value.

Where model and payoff are both free of jumps, a tiny step gives the pathwise derivative. Otherwise, and for a
second derivative, a tiny step would see nothing. Then the step is sized from a pilot to move the payoff by about
a tenth, and the stencil is of fourth order. A tenth of its gap from the second-order one is added to the error.
"""

import math
import re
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
from tiltmc._base.traits import Trait
from tiltmc._config.keys import KeyPath, parsed, replaced, value_at
from tiltmc._engine.run import Pipeline, Run
from tiltmc._engine.series import Series
from tiltmc._protocols.component import Checked
from tiltmc._protocols.estimate import Estimate
from tiltmc._protocols.noise import ParametricNoise
from tiltmc._protocols.payoff import SettledPayoff
from tiltmc._protocols.problem import Problem, Size, Terms, Tilted
from tiltmc._protocols.walk import StepModel

_TINY = 1e-7  # balances rounding and curvature in a forward difference
_ROUNDING = 1e-12  # what a long path's rounding can add up to
_CHANGE = 0.12  # enough samples cross a jump, and the fourth-order bias is slight
_SHARE_OF_GAP = 0.1  # each further order has cut the bias by more than that
_PILOT = 1024  # sizes a step to about 10%
_FEWEST_SAMPLES = 2**14  # differences are rarer and noisier than values
_MOST_FIGURES = 2000  # each holds a copy of the model
_STENCILS = (0, 1, -1, 2, -2), (0, 1, 2, 3, 4), (0, -1, -2, -3, -4)

Moves = tuple[tuple[tuple[str | int, ...], float], ...]


@attrs.frozen
class Derivative:
    """One figure: the derivative in each of `paths`, one or two. `entry` is its place in a list-valued key."""

    name: str
    paths: tuple[tuple[str | int, ...], ...]
    entry: int | None = None


def _settled(problem: Problem) -> tuple[object, bool]:
    decided = problem.payoff.settled(problem.model) if supports(problem.payoff, SettledPayoff) else None
    return decided, problem.constant is not None


def _moved(problem: Problem, moves: Moves) -> Problem:
    parts: Any = {"model": problem.model, "payoff": problem.payoff}
    for path, step in moves:
        parts = replaced(parts, list(path), float(value_at(parts, list(path)) + step))
    moved = Problem(**parts)
    if supports(moved.payoff, Checked):
        list(moved.payoff.check(moved.model) or ())
    ours, theirs = problem.model.noise, moved.model.noise
    if ours.dim != theirs.dim or (supports(ours, ParametricNoise) and not ours.covers(theirs)):
        raise JobError("moving it adds noise that the model does not have now")
    if _settled(moved) != _settled(problem):
        raise JobError("moving it changes what the start decides, so the value jumps")
    return moved


def _stencil(problem: Problem, path: tuple[str | int, ...], step: float) -> tuple[int, ...]:
    """Return the multiples of the step to use: on both sides, or on one where the key is at its limit."""
    reasons = []
    for stencil in _STENCILS:
        try:
            _moved(problem, ((path, min(stencil) * step),))
            _moved(problem, ((path, max(stencil) * step),))
        except JobError as error:
            reasons.append(error.problem)
        else:
            return stencil
    raise JobError(f"the key cannot be moved: {reasons[1]}")


def _entries(problem: Problem, path: KeyPath) -> list[tuple[tuple[str | int, ...], int | None]]:
    value = value_at({"model": problem.model, "payoff": problem.payoff}, path)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return [((*path, at), at) for at in range(len(value))]
    in_a_law = isinstance(value, int) and path[-1] != "count" and {"inputs", "size"} & set(path)
    if not (isinstance(value, float) or in_a_law):
        raise JobError("must name a key that holds a real number, or a list of them")
    return [(tuple(path), None)]


def _refusal(traits: frozenset[str], model: Any) -> str | None:
    if Trait.EXERCISABLE in traits or Trait.UNNORMALIZED in traits:
        return "for early exercise, or for a density known up to a constant"
    if Trait.REFINABLE in traits:
        return "in continuous time; give `steps`"
    if Trait.STEPWISE in traits or (supports(model, StepModel) and Trait.GAUSSIAN not in traits):
        return "for noise that is drawn step by step; use `tiltmc sweep`"
    if Trait.ONE_LAW not in traits:
        return "by this estimator; use `auto`, `two-stage` or `crude`"
    return None if model.noise.dim else "for a model that is not random"


def derivatives(pipeline: Pipeline, names: Sequence[str]) -> list[Derivative]:
    """Check the job's `sensitivities`, before any sampling."""
    problem, found = Problem(pipeline.model, pipeline.payoff), list[Derivative]()
    if names and (why := _refusal(pipeline.traits, problem.model)):
        raise JobError(f"none can be given {why}", "sensitivities")
    for name in dict.fromkeys(names):
        try:
            squared = re.fullmatch(r"(.*?)\s*(\^|\*\*)\s*2\s*", name)
            keys = [_entries(problem, parsed(text)) for text in ([squared[1]] * 2 if squared else name.split("*"))]
            if len(keys) > 2 or (keys[0] != keys[-1] and len(keys[0]) * len(keys[-1]) > 1):
                raise JobError("expected KEY, KEY^2, or KEY*KEY for two single numbers")
            if len(found) + len(keys[0]) > _MOST_FIGURES:
                raise JobError(f"a job may ask for at most {_MOST_FIGURES:,} figures")
            for parts in zip(*keys, strict=True):
                found.append(Derivative(name, tuple(path for path, _ in parts), parts[0][1]))
                for path in set(found[-1].paths):
                    _stencil(problem, path, _TINY * _scale(problem, path))
        except JobError as error:
            raise JobError(f"{name}: {error.problem}", "sensitivities") from None
    return found


def _scale(problem: Problem, path: tuple[str | int, ...]) -> float:
    return abs(value_at({"model": problem.model, "payoff": problem.payoff}, list(path))) or 1.0


def _reweighted(base: Problem, moved: Problem, noise: Any, values: Array) -> Array:
    ours = base.model.noise
    return values * np.exp(ours.log_ratio(moved.model.noise, noise)) if supports(ours, ParametricNoise) else values


def _change(law: Tilted, moved: Problem, points: Points) -> float:
    """Return how far a step moves the weighted payoff, the score or the state, each against its own size."""
    noise, log_weights = law.family.draw(law.theta, points)
    before, after = law.problem.paths(noise), moved.paths(noise)
    (values, scores), (later, later_scores) = law.problem.valued(before, scored=True), moved.valued(after, scored=True)
    weights = 1.0 if log_weights is None else np.exp(log_weights - log_weights.max())
    gaps = np.abs(_reweighted(law.problem, moved, noise, later) - values)
    changes = [np.sum(gaps * weights) / max(np.sum(np.abs(values) * weights), 1e-300)]
    for old, new in (
        (before.x, after.x),
        *([] if scores is None or later_scores is None else [(scores, later_scores)]),
    ):
        spread = np.abs(old - np.median(old, axis=0)).mean(axis=0)
        changes.append(np.max(np.abs(new - old).mean(axis=0) / np.where(spread > 0, spread, np.inf)))
    return float(max(changes))


def _step(run: Run, law: Tilted, path: tuple[str | int, ...]) -> float:
    step, good = (share * _scale(law.problem, path) for share in (0.01, _TINY))
    for _ in range(6):
        try:
            moved = _moved(law.problem, ((path, step * _stencil(law.problem, path, step)[1]),))
        except JobError:
            step /= 8
            continue
        size, good = max(min(_PILOT, run.evaluations_left // 16), 2), step
        changes = list(
            run.blocks(partial(_change, law, moved), law.size, run.make("sampler", "pseudo"), run.stream(), 0, size)
        )
        run.evaluations += 2 * size
        step *= (factor := float(np.clip(_CHANGE / (np.mean(changes) + 1e-300), 1 / 16, 8)))
        if 0.7 < factor < 1.4:
            break
    try:
        _stencil(law.problem, path, step)
    except JobError:
        return good
    return float(step)


def _weights(stencil: tuple[int, ...], order: int) -> Array:
    """Return the finite-difference weights of a derivative, for unit steps."""
    return np.linalg.solve(np.vander(stencil, increasing=True).T, math.factorial(order) * np.eye(len(stencil))[order])


def _formula(problem: Problem, derivative: Derivative, steps: dict[Any, float], points: int) -> dict[Moves, float]:
    formula: dict[Moves, float] = {(): 1.0}
    for path in dict.fromkeys(derivative.paths):
        order, step = derivative.paths.count(path), steps[path]
        stencil = _stencil(problem, path, step)[:points]
        formula = {
            moves + ((path, multiple * step),) * bool(multiple): share * weight / step**order
            for moves, share in formula.items()
            for multiple, weight in zip(stencil, _weights(stencil, order), strict=True)
            if abs(weight) > 1e-9
        }
    return formula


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
    return len(derivative.paths) == 1 and {Trait.CONTINUOUS, Trait.SMOOTH} <= problem.traits


def cost_of(problem: Problem, wanted: list[Derivative]) -> int:
    """Return the most evaluations that one sample of the derivatives takes."""
    return 1 + sum(1 if _is_pathwise(problem, one) else 5 ** len(set(one.paths)) - 1 for one in wanted)


def _formulas(run: Run, law: Tilted, wanted: list[Derivative]) -> Iterator[dict[Moves, float]]:
    """Yield each derivative's formula, and then, unless it is pathwise, its gap from the simpler one."""
    wide = list(dict.fromkeys(path for one in wanted if not _is_pathwise(law.problem, one) for path in one.paths))
    sizes = run.once(f"steps of {wide}", lambda: [_step(run, law, path) for path in wide])
    for one in wanted:
        if _is_pathwise(law.problem, one):
            yield _formula(law.problem, one, {one.paths[0]: _TINY * _scale(law.problem, one.paths[0])}, 2)
            continue
        fine, rough = (_formula(law.problem, one, dict(zip(wide, sizes, strict=True)), points) for points in (5, 3))
        yield fine
        yield {moves: fine.get(moves, 0.0) - rough.get(moves, 0.0) for moves in fine | rough}


def _unseen(found: Estimate, size: float) -> float:
    """Where hardly a sample differs by more than rounding, return what one more would add. `size` is the stencil's."""
    rounding = found.diagnostics.get("log_largest", -math.inf) < math.log(_ROUNDING * abs(size) + 1e-300)
    return _CHANGE * abs(size) / found.samples if found.samples and (rounding or "few-hits" in found.doubts) else 0.0


def with_sensitivities(run: Run, estimate: Estimate, wanted: list[Derivative]) -> Estimate:
    law = estimate.law
    if not isinstance(law, Tilted) or not estimate.stream or not estimate.samples or estimate.status == "interrupted":
        return estimate.noting(Notice("no-sensitivities", "The value was not sampled, so it has no sensitivities."))
    formulas = list(_formulas(run, law, wanted))
    moves = list(dict.fromkeys(move for formula in formulas for move in formula if move))
    weights = np.array([[formula.get(move, 0.0) for move in moves] for formula in formulas])
    differences = _Differences(law, [_moved(law.problem, move) for move in moves], weights)
    series = Series(run, differences, run.pipeline.sampler, estimate.stream, 1 + len(moves), label=str(wanted))
    size = series.replicates.size
    series.extend(
        samples := estimate.samples
        if run.settings.samples
        else -(-max(estimate.samples, _FEWEST_SAMPLES) // size) * size
    )
    figures, notices, rows = dict[str, Any](), list[Notice](), iter(range(len(formulas)))
    for one in wanted:
        found = run.read(series.tally(row := next(rows)), jumps=True)
        pathwise = _is_pathwise(law.problem, one)
        bias = 20 * _TINY * found.value if pathwise else _SHARE_OF_GAP * run.read(series.tally(next(rows))).value
        stderr, reach = math.hypot(found.stderr, bias), found.half_width + abs(bias)
        doubts = [attrs.evolve(n, message=f"For {one.name}: {n.message}") for n in found.notices if n.doubts]
        if not pathwise and (unseen := _unseen(found, estimate.value * np.abs(weights[row]).sum())):
            stderr, reach, doubts = math.hypot(stderr, unseen), reach + 3 * unseen, []
        unmoved = Notice("all-agree", f"No sample changed with {one.name}. Its interval allows for a share that do.")
        notices += [unmoved] if "no-hits" in found.doubts else doubts
        for name, number in (
            ("value", found.value),
            ("stderr", stderr),
            ("interval", [found.value - reach, found.value + reach]),
        ):
            figure = figures.setdefault(one.name, {})
            figure[name] = number if one.entry is None else [*figure.get(name, ()), number]
    if series.samples < samples:
        notices.append(
            Notice("budget", f"A budget ran out after {series.samples:,} samples of the sensitivities. Raise it.")
        )
    return attrs.evolve(estimate, fields={**estimate.fields, "sensitivities": figures}).noting(*notices)
