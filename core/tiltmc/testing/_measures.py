"""The checks of a change of measure. They are made at the parameters that a short run tunes."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array, is_sparse
from tiltmc._base.traits import Trait
from tiltmc._config.component import changed
from tiltmc._engine.oracle import pilot_block
from tiltmc._engine.run import PlacedMeasure
from tiltmc._protocols.component import offers
from tiltmc._protocols.problem import Tilted
from tiltmc.testing._subject import Subject, copied, points, require, require_near

_COUNT = 64  # any number shows a wrong formula
_STEP = 1e-5  # balances rounding and curvature in a central difference


@lru_cache(maxsize=1)
def _law(subject: Subject) -> Any:
    measure = subject.component
    tuned = subject.run(estimator={"type": "two-stage", "search": False}, samples=4096)
    if supports(measure, PlacedMeasure) and tuned.measure:
        keys = {name: value for name, value in tuned.measure.items() if name != "type" and not isinstance(value, dict)}
        measure = changed(measure, **keys)
    return subject.problem.tilted(measure.family(subject.model), np.array(tuned.parameter))


def _batch(law: Tilted, theta: Array | None = None) -> tuple[Array, Any]:
    """Return the log weights and statistics of a few samples."""
    block = pilot_block(law if theta is None else attrs.evolve(law, theta=theta), points(_COUNT, law.size.dim))
    return block[1], block[3]


def repeatable(subject: Subject) -> None:
    law = _law(subject)
    first, second = (law(points(_COUNT, law.size.dim)) for _ in range(2))
    require(np.array_equal(first.states, second.states), "the same points gave two draws")


def pickles(subject: Subject) -> None:
    first, second = (law(points(_COUNT, law.size.dim)) for law in (_law(subject), copied(_law(subject))))
    require(np.array_equal(first.states, second.states), "a pickled copy gave another draw")


def leaves_its_input(subject: Subject) -> None:
    law, given = attrs.evolve(_law(subject), theta=_law(subject).theta.copy()), points(_COUNT, _law(subject).size.dim)
    law(given)
    require(np.array_equal(given.uniforms, points(_COUNT, law.size.dim).uniforms), "it wrote to the uniforms")
    require(np.array_equal(law.theta, _law(subject).theta), "it wrote to theta")


def weights_average_to_one(subject: Subject) -> None:
    law = _law(subject)
    if Trait.TUNABLE in offers(subject.component):  # half way, as a tuned law may all but ignore what does not pay
        law = attrs.evolve(law, theta=(law.theta + law.family.natural) / 2)
    logs = law(points(2**16, law.size.dim)).log_weights
    weights = np.ones(2) if logs is None else np.exp(logs)
    require_near(float(weights.mean()), float(weights.std()) / math.sqrt(len(weights)), 1.0, "the mean weight")


def unbiased(subject: Subject) -> None:
    terms, (truth, error) = _law(subject)(points(2**16, _law(subject).size.dim)), subject.truth()
    weighted = terms.values * (1 if terms.log_weights is None else np.exp(terms.log_weights))
    require_near(float(weighted.mean()), math.hypot(weighted.std() / 2**8, error), truth, "the estimate")


def natural_parameter_gives_weight_one(subject: Subject) -> None:
    log_weights = _batch(_law(subject), _law(subject).family.natural)[0]
    require(np.allclose(log_weights, 0, atol=1e-9), "the weights at `natural` are not 1")


def log_ratio_matches_the_draw(subject: Subject) -> None:
    law = _law(subject)
    log_weights, statistics = _batch(law)
    ratios = law.family.log_ratio(law.theta, statistics)
    require(np.shape(ratios) == (_COUNT,), f"`log_ratio` has shape {np.shape(ratios)}, not {(_COUNT,)}")
    require(np.allclose(ratios, log_weights, atol=1e-8), "`log_ratio` differs from the log weights of `draw`")


def _slope(function: Callable[[Array], Any], theta: Array, direction: Array) -> Array:
    return (function(theta + _STEP * direction) - function(theta - _STEP * direction)) / (2 * _STEP)


def _direction(theta: Array) -> Array:
    return np.random.default_rng(1).standard_normal(len(theta))


def jacobian_matches_differences(subject: Subject) -> None:
    family, theta = _law(subject).family, _law(subject).theta
    statistics, direction = _batch(_law(subject))[1], _direction(theta)
    jacobian = family.jacobian(theta, statistics)
    require(
        jacobian.shape == (_COUNT, len(theta)), f"`jacobian` has shape {jacobian.shape}, not {(_COUNT, len(theta))}"
    )
    slope = _slope(lambda at: family.log_ratio(at, statistics), theta, direction)
    require(np.allclose(jacobian @ direction, slope, 1e-4, 1e-5), "`jacobian` is not the gradient of `log_ratio`")


def curvature_matches_differences(subject: Subject) -> None:
    family, theta = _law(subject).family, _law(subject).theta
    statistics, direction, weights = _batch(_law(subject))[1], _direction(theta), np.linspace(0, 1, _COUNT)
    curvature = family.curvature(theta, statistics, weights)
    product = curvature @ direction if is_sparse(curvature) or curvature.ndim == 2 else curvature * direction
    slope = _slope(lambda at: family.jacobian(at, statistics).T @ weights, theta, direction)
    require(np.allclose(product, slope, 1e-4, 1e-4), "`curvature` is not the weighted Hessian of `log_ratio`")


def _checks(subject: Subject) -> Sequence[Callable[[Subject], None]]:
    traits, chosen = (
        offers(subject.component),
        [repeatable, pickles, leaves_its_input, weights_average_to_one, unbiased],
    )
    if Trait.TUNABLE in traits:
        chosen += [natural_parameter_gives_weight_one, log_ratio_matches_the_draw, jacobian_matches_differences]
    return chosen + [curvature_matches_differences] * (Trait.CONVEX in traits)


CHECKS = {"measure": _checks}
