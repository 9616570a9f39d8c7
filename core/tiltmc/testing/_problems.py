"""The checks of models and payoffs."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.random import Points, Stream
from tiltmc._base.traits import Trait
from tiltmc._config.job import make_component
from tiltmc._protocols.model import RefinableModel
from tiltmc._protocols.paths import Paths
from tiltmc._protocols.payoff import BranchingPayoff, ConstantPayoff, MarginsPayoff, ScoredPayoff, SummedPayoff
from tiltmc._protocols.problem import ConditionalPayoff, IntegrablePayoff, Problem
from tiltmc._protocols.walk import ShortcutModel, follow
from tiltmc.testing._subject import ERRORS, Subject, arrays_of, copied, points, require, same

_COUNT = 37  # unlike the length of any other axis, so that a transpose shows


class _Prepaid(Protocol):
    @property
    def prepaid(self) -> Array: ...


def _noise(subject: Subject, count: int = _COUNT) -> Any:
    return (noise := subject.problem.model.noise).draw(points(count, noise.dim))


def _outputs(subject: Subject, problem: Problem) -> list[Any]:
    paths = problem.paths(_noise(subject))
    return [paths.x, problem.payoff.values(paths)]


def shapes(subject: Subject) -> None:
    layout, paths = subject.problem.model.layout, subject.problem.paths(_noise(subject))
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
    copy = Problem(copied(subject.model), copied(subject.payoff)).prepared()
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
    model, paths = subject.model, subject.problem.paths(_noise(subject, 2**15))
    if supports(model, _Prepaid):
        prepaid = model.prepaid
    else:
        prepaid = model.layout.start * np.exp(-np.asarray(getattr(model, "dividend", 0.0)) * model.layout.horizon)
    ratios = paths.x * np.reshape(paths.discount, (-1, 1)) / prepaid
    gaps = np.abs(ratios.mean(axis=0) - 1) - ERRORS * ratios.std(axis=0) / len(ratios) ** 0.5
    require(gaps.max() <= 1e-12, f"the mean prices are {ratios.mean(axis=0)} times the forwards")


def discounts_average_to_the_bond(subject: Subject) -> None:
    model = subject.problem.model
    model = model.refined(np.linspace(0, model.layout.horizon, 65)[1:]) if not model.layout.dates[:-1].size else model
    price = {"type": "contract", "events": [{"at": 0, "do": f"pay(bond({model.layout.horizon!r}))"}]}
    problem = Problem(subject.model, make_component("payoff", price)).prepared()
    bond = problem.evaluate(problem.model.noise.draw(points(2, problem.model.noise.dim)))[0][0]
    discounts = np.asarray(Problem(model, None).paths(model.noise.draw(points(2**13, model.noise.dim))).discount)
    gap = abs(discounts.mean() - bond) - ERRORS * discounts.std() / len(discounts) ** 0.5
    require(gap <= 1e-12, f"the mean discount is {discounts.mean():.6g}, but `bond` gives {bond:.6g}")


def scores_agree_with_values(subject: Subject) -> None:
    paths = subject.problem.paths(_noise(subject, 1024))
    values, scores = subject.problem.valued(paths, scored=True)
    require(np.array_equal(values, subject.payoff.values(paths)), "`scored` and `values` give different values")
    require(scores is None or (scores[values != 0] >= 0).all(), "a score is negative where the payoff pays")


def margins_hold_where_it_pays(subject: Subject) -> None:
    if found := subject.payoff.margins(paths := subject.problem.paths(_noise(subject, 1024))):
        holds = np.any([(found.values[:, list(way)] > 0).all(axis=1) for way in found.ways], axis=0)
        require(holds[subject.payoff.values(paths) != 0].all(), "it pays where none of the ways of its `margins` holds")


def summands_are_positive_where_it_pays(subject: Subject) -> None:
    if (terms := subject.payoff.summands(paths := subject.problem.paths(_noise(subject, 1024)))) is not None:
        require(np.ndim(terms) == 2 and len(terms) == len(paths), "its `summands` need a row for each sample")
        require((terms.sum(axis=1)[subject.payoff.values(paths) != 0] > 0).all(), "it pays where its `summands` do not")


def branches_sum_to_it(subject: Subject) -> None:
    whole, *parts = (one.evaluate(_noise(subject, 1024))[0] for one in (subject.problem, *subject.problem.branches))
    require(np.allclose(sum(parts), whole), "its `branches` do not sum to its values")


def constant_is_its_value(subject: Subject) -> None:
    constant, values = subject.problem.constant, _outputs(subject, subject.problem)[1]
    require(constant is None or np.allclose(values, constant), f"`constant` gives {constant}, but the values vary")


def integrating_keeps_the_mean(subject: Subject) -> None:
    if rest := subject.payoff.integrated(subject.problem.model, None):
        gaps = np.subtract(*(one.evaluate(_noise(subject, 2**15))[0] for one in (subject.problem, rest)))
        require(abs(gaps.mean()) <= ERRORS * gaps.std() / len(gaps) ** 0.5, "`integrated` changes the mean")


def conditioning_keeps_the_mean(subject: Subject) -> None:
    if rest := subject.payoff.conditioned(subject.problem.model):
        noise = rest.model.noise.draw(Points(Stream(2).uniforms(2**15, rest.model.noise.dim), Stream(3)))
        gaps = subject.problem.evaluate(_noise(subject, 2**15))[0] - rest.evaluate(noise)[0]
        require(abs(gaps.mean()) <= ERRORS * gaps.std() / len(gaps) ** 0.5, "`conditioned` changes the mean")


def closed_forms_keep_a_calls_mean(subject: Subject) -> None:
    """A model's closed forms show only through a payoff that uses them."""
    call = make_component("payoff", {"type": "call", "strike": float(np.mean(subject.model.layout.start))})
    for check in (integrating_keeps_the_mean, conditioning_keeps_the_mean):
        check(attrs.evolve(subject, payoff=call))


def shortcut_agrees_with_the_walk(subject: Subject) -> None:
    problem = subject.problem
    quick, slow = (
        problem.paths(_noise(subject, 2**12)).x,
        follow(problem.model, problem.watcher, _noise(subject, 2**12)).x,
    )
    errors = np.hypot(quick.std(axis=0), slow.std(axis=0)) / len(slow) ** 0.5
    require((np.abs((quick - slow).mean(axis=0)) <= ERRORS * errors + 1e-12).all(), "`shortcut` ends elsewhere")


def refining_keeps_the_layout(subject: Subject) -> None:
    ours = subject.model.layout
    finer = subject.model.refined(
        np.union1d(np.linspace(0, ours.horizon, 8)[1:], () if ours.dates is None else ours.dates)
    )
    require((finer.layout.shape, finer.layout.horizon) == (ours.shape, ours.horizon), "`refined` gives another layout")


_Check = Callable[[Subject], None]
_OF_PAYOFFS: dict[type, _Check] = {
    ScoredPayoff: scores_agree_with_values,
    SummedPayoff: summands_are_positive_where_it_pays,
    MarginsPayoff: margins_hold_where_it_pays,
    BranchingPayoff: branches_sum_to_it,
    ConstantPayoff: constant_is_its_value,
    IntegrablePayoff: integrating_keeps_the_mean,
    ConditionalPayoff: conditioning_keeps_the_mean,
}
_OF_MODELS: dict[type, _Check] = {
    ShortcutModel: shortcut_agrees_with_the_walk,
    RefinableModel: refining_keeps_the_layout,
}


def _checks(subject: Subject) -> Sequence[_Check]:
    traits, chosen = subject.problem.traits, [shapes, repeatable, pickles, leaves_its_input]
    chosen += [keeps_samples_apart] * (Trait.GAUSSIAN in traits)
    if subject.kind == "model" and Trait.ASSETS in traits:
        chosen += [discounted_prices_are_martingales, closed_forms_keep_a_calls_mean]
    chosen += [discounts_average_to_the_bond] * bool(subject.kind == "model" and subject.model.layout.bond)
    abilities = _OF_MODELS if subject.kind == "model" else _OF_PAYOFFS
    return chosen + [check for ability, check in abilities.items() if supports(subject.component, ability)]


CHECKS = {"model": _checks, "payoff": _checks}
