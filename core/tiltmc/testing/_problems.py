"""The checks of models and payoffs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tiltmc._base.traits import Trait
from tiltmc._protocols.paths import Paths
from tiltmc._protocols.problem import Problem
from tiltmc.testing._subject import ERRORS, Subject, arrays_of, copied, points, require, same

_COUNT = 37


def _noise(subject: Subject, count: int = _COUNT) -> Any:
    return subject.model.noise.draw(points(count, subject.model.noise.dim))


def _outputs(subject: Subject, problem: Problem) -> list[Any]:
    paths = problem.paths(_noise(subject))
    return [paths.x, problem.payoff.values(paths)]


def shapes(subject: Subject) -> None:
    layout, paths = subject.model.layout, subject.problem.paths(_noise(subject))
    require(isinstance(paths, Paths), f"expected Paths, got {type(paths).__name__}")
    require(paths.x.shape == (_COUNT, *layout.shape), f"x has shape {paths.x.shape}, not {(_COUNT, *layout.shape)}")
    if paths.observed is not None:
        require(
            paths.observed.shape == (_COUNT, len(layout.dates), *layout.shape), "`observed` is not (n, dates, *shape)"
        )
    values = np.asarray(subject.payoff.values(paths))
    require(values.shape == (_COUNT,), f"the values have shape {values.shape}, not {(_COUNT,)}")
    require(np.isfinite(paths.x).all() and np.isfinite(values).all(), "a state or a value is not finite")


def repeatable(subject: Subject) -> None:
    require(same(*(_outputs(subject, subject.problem) for _ in range(2))), "the same noise gave two results")


def pickles(subject: Subject) -> None:
    copy = Problem(copied(subject.model), copied(subject.payoff))
    require(same(_outputs(subject, subject.problem), _outputs(subject, copy)), "a pickled copy gave another result")


def leaves_its_input(subject: Subject) -> None:
    before = arrays_of(noise := _noise(subject))
    kept = arrays_of(paths := subject.problem.paths(noise))
    require(same(before, arrays_of(noise)), "the model wrote to its noise")
    subject.problem.valued(paths, scored=True)
    subject.payoff.values(paths)
    require(same(kept, arrays_of(paths)), "the payoff wrote to the paths")


def keeps_samples_apart(subject: Subject) -> None:
    problem, noise = subject.problem, _noise(subject)
    whole, part = problem.paths(noise), problem.paths(noise[5:12].copy())
    alike = np.allclose(whole.x[5:12], part.x) and np.allclose(problem.valued(whole)[0][5:12], problem.valued(part)[0])
    require(alike, "a sample's result depends on the others in its block")


def discounted_prices_are_martingales(subject: Subject) -> None:
    layout, prices = subject.model.layout, subject.problem.paths(_noise(subject, 2**15)).x
    growth = np.exp((layout.rate - np.asarray(getattr(subject.model, "dividend", 0.0))) * layout.horizon)
    ratios = prices / (layout.start * growth)
    gaps = np.abs(ratios.mean(axis=0) - 1) - ERRORS * ratios.std(axis=0) / len(ratios) ** 0.5
    require(gaps.max() <= 1e-12, f"the mean prices are {ratios.mean(axis=0)} times the forwards")


def scores_agree_with_values(subject: Subject) -> None:
    paths = subject.problem.paths(_noise(subject, 1024))
    values, scores = subject.problem.valued(paths, scored=True)
    require(np.array_equal(values, subject.payoff.values(paths)), "`scored` and `values` give different values")
    require(scores is None or (scores[values != 0] >= 0).all(), "a score is negative where the payoff pays")


def _checks(subject: Subject) -> Sequence[Callable[[Subject], None]]:
    traits, chosen = subject.problem.traits, [shapes, repeatable, pickles, leaves_its_input]
    chosen += [keeps_samples_apart] * (Trait.GAUSSIAN in traits)
    if subject.kind == "model":
        return chosen + [discounted_prices_are_martingales] * (Trait.ASSETS in traits)
    return chosen + [scores_agree_with_values] * (Trait.SCORED in traits)


CHECKS = {"model": _checks, "payoff": _checks}
