"""The value of waiting, as a piecewise linear function of a contract's features.

The basis has many hinges in the underlying. A few of them multiply a few hinges in each other feature, such as
the gaps between the best assets. So its size does not grow with the number of assets.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_finance.exercise.contract import Position

_SAMPLES_PER_KNOT = 20
_RIDGE = 1e-7  # of unit columns: it only keeps equal ones apart
_MOST_FEATURES = 4  # as many as an option on the best of several assets has
_WORTH_A_FEATURE = 0.99  # of the squared residuals, which it must get under


def _knots(values: Array, count: int) -> Array:
    """Return knots at normal-like quantiles, which reach into the tails. The first makes a linear term."""
    from scipy.special import ndtr

    if not len(values) or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return np.empty(0)
    reach = min(0.9 * np.log(count), 2.7)
    levels = ndtr(np.linspace(-reach, reach, min(count, len(values) // _SAMPLES_PER_KNOT)))
    return np.append(values.mean(), np.unique(np.quantile(values, levels)))


def _hinges(values: Array, knots: Array) -> Array:
    """Return rows for 1, the value, and its excess over each later knot."""
    rows = np.empty((len(knots) + 1, len(values)))
    rows[0] = 1
    np.subtract(values, knots[:, None], out=rows[1:])
    np.maximum(rows[2:], 0, out=rows[2:])
    return rows


@attrs.frozen(eq=False)
class Basis:
    """`knots` holds those of the underlying, the fewer of it for products, and those of each other feature."""

    knots: list[Array]

    @classmethod
    def of(cls, features: Array, count: int) -> "Basis":
        few = max(count // 4, 2)
        products = len(features) > 1 and features.shape[1] > _SAMPLES_PER_KNOT * few * few * len(features)
        others = [_knots(row, max(few + 1 - at, 2)) for at, row in enumerate(features[1:])] if products else []
        return cls([_knots(features[0], count), _knots(features[0], few), *others])

    def _others(self, features: Array) -> Array:
        rows = [_hinges(row, knots)[1:] for row, knots in zip(features[1:], self.knots[2:], strict=False)]
        crossed = [rows[0][:, None] * rows[1][:2]] if len(rows) > 1 else []
        return np.vstack([*rows, *(part.reshape(-1, features.shape[1]) for part in crossed)])

    def design(self, features: Array) -> Array:
        main = _hinges(features[0], self.knots[0])
        if len(self.knots) == 2 or not features.shape[1]:
            return main
        products = self._others(features)[:, None] * _hinges(features[0], self.knots[1])
        return np.vstack([main, products.reshape(-1, features.shape[1])])

    def value(self, features: Array, coefficients: Array) -> Array:
        size = len(self.knots[0]) + 1
        total = coefficients[:size] @ _hinges(features[0], self.knots[0])
        if len(coefficients) > size and len(total):
            factors = coefficients[size:].reshape(-1, len(self.knots[1]) + 1) @ _hinges(features[0], self.knots[1])
            total += np.einsum("fn,fn->n", factors, self._others(features))
        return total

    def fitted(self, features: Array, targets: Array) -> Array:
        """Solve by scaled columns and a slight ridge, which is stable however alike the columns are."""
        design = self.design(features)
        gram = design @ design.T
        scales = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        sizes, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        inverse = np.maximum(sizes, 0) / (sizes * sizes + _RIDGE**2)
        return scales * (vectors @ (inverse * (vectors.T @ (scales * (design @ targets)))))


def _regimes(position: Position) -> list[Any]:
    return [slice(None)] if position.switched is None else [~position.switched, position.switched]


def _ranked(features: Array, targets: Array, knots: int) -> list[int]:
    """Return the features that explain the targets, the most telling first, each judged on what the others leave."""
    chosen, left = list[int](), targets
    while len(chosen) < min(_MOST_FEATURES, len(features)) and len(targets):
        errors = {}
        for at in set(range(len(features))) - set(chosen):
            basis = Basis.of(own := features[[*chosen[:1], at]], knots)
            errors[at] = left - basis.value(own, basis.fitted(own, left))
        best = min(errors, key=lambda at: errors[at] @ errors[at])
        if chosen and not errors[best] @ errors[best] < _WORTH_A_FEATURE * (left @ left):
            break
        chosen, left = [*chosen, best], errors[best]
    return chosen or [0]


def fit(position: Position, targets: Array, knots: int, *, signed: bool = False) -> list[dict[str, Any]]:
    """Return, as plain data, the function that `waiting` evaluates. With no samples it is 0.

    A `signed` contract may be worth less than nothing, and does not say which of its features matter.
    """
    fits, targets = [], targets if position.discounts is None else targets / position.discounts
    for rows in _regimes(position):
        features = position.features[:, rows]
        chosen = {"features": _ranked(features, targets[rows], knots)} if signed else {}
        basis = Basis.of(features := features[chosen.get("features", slice(None))], knots)
        fits.append({"knots": basis.knots, "coefficients": basis.fitted(features, targets[rows])} | chosen)
    return fits


def waiting(position: Position, fits: list[Mapping[str, Any]] | None) -> Array:
    """Return the fitted value of waiting. On the last date, which has no fit, it is 0."""
    values = np.zeros(len(position.values))
    for rows, fitted in zip(_regimes(position), fits or (), strict=False):
        features = position.features[fitted.get("features", slice(None))][:, rows]
        own = Basis(fitted["knots"]).value(features, fitted["coefficients"])
        values[rows] = own if "features" in fitted else np.maximum(own, 0)
    return values if position.discounts is None else values * position.discounts
