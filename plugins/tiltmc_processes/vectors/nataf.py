"""The correlation of a copula's normals that gives the inputs a wanted one (Nataf, 1962).

With an input's standardised quantile function written in orthonormal Hermite polynomials, two inputs whose normals
have the correlation r have the correlation `sum(a[k] * b[k] * r**k)`, by Mehler's formula. That rises with r.
"""

import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, JobError
from tiltmc_processes.marginals.laws import Inputs, Law
from tiltmc_processes.marginals.standard import normal_density

_NORMALS = np.arange(-3700, 3701) / 100  # out to the least chance that a float holds
_REACHES = 7.99, 14, 37  # the tables' end, which serves most laws; and then for heavier tails
_NEGLIGIBLE = 1e-9  # of the variance, for each unit of the normal at the end of the reach
_TERMS = 256  # a kink in the density then leaves an error under 1e-6
_ROUNDING = 1e-7  # lets a pair of equal laws have the correlation 1


def _standardised(law: Law, name: str) -> Array:
    """Return the input at each of the normals, less its mean, and weighted so that its squares sum to 1."""
    if not law.continuous:
        raise JobError(f"{name} is discrete, so Nataf's model does not apply. Give that of the `normals`")
    weights = normal_density(_NORMALS) / 100
    for reach in _REACHES:
        inside, values = np.abs(_NORMALS) <= reach, np.zeros(len(_NORMALS))
        with np.errstate(all="ignore"):
            x = Law(law.standard).from_normals(_NORMALS[inside])
            values[inside] = (x - np.average(x, weights=weights[inside])) * np.sqrt(weights[inside])
            values /= np.linalg.norm(values)
        if values.std() > 0 and 100 * (values[inside][[0, -1]] ** 2).sum() < _NEGLIGIBLE:
            return values
    raise JobError(f"{name} has no finite variance, and so no correlation. Give that of the `ranks`")


def _coefficients(values: Array) -> Array:
    """Return `(terms, laws)` Hermite coefficients, from the first power up to the last that matters."""
    before, now, rows = np.zeros(len(_NORMALS)), np.sqrt(normal_density(_NORMALS) / 100), []
    for degree in range(1, _TERMS + 1):
        before, now = now, (_NORMALS * now - (degree - 1) ** 0.5 * before) / degree**0.5
        rows.append(values @ now)
    left = np.cumsum(np.square(rows)[::-1], axis=0)[::-1].max(axis=1)
    return np.array(rows)[left > _NEGLIGIBLE]


def of_normals(wanted: ArrayLike, inputs: Inputs) -> Array:
    """Return the normals' correlation: a number if one serves all pairs, and otherwise a matrix."""
    laws = [law for law, _ in inputs.laws for _ in range(law.count)]
    names = [law.name if law.name and law.count == 1 else f"x[{at}]" for at, law in enumerate(laws)]
    given = np.asarray(wanted, float)
    if not given.any() or len(laws) == 1:
        return given
    alike = not given.ndim and len({law.standard for law in laws}) == 1
    size = 2 if alike else len(laws)
    matrix = np.triu(np.broadcast_to((given + given.T) / 2, (size, size)), 1)
    if not matrix.any():
        return given
    rows, columns = np.nonzero(matrix)
    examples = {laws[at].standard: at for at in np.union1d(rows, columns)[::-1]}
    values = np.array([_standardised(laws[at], names[at]) for at in examples.values()])
    places = {standard: place for place, standard in enumerate(examples)}
    kinds = np.array([places.get(law.standard, 0) for law in laws])
    first, second, targets = kinds[rows], kinds[columns], matrix[rows, columns]
    least, most = (values @ values[:, ::-1].T)[first, second], (values @ values.T)[first, second]
    for at in np.flatnonzero((targets < least - _ROUNDING) | (targets > most + _ROUNDING)):
        raise JobError(
            f"{names[rows[at]]} and {names[columns[at]]} cannot have the correlation {targets[at]:g}: "
            f"their laws allow from {least[at]:.4g} to {most[at]:.4g}"
        )
    coefficients, solved = _coefficients(values), np.zeros(len(targets))
    for step in 0.5 ** np.arange(1, 41):
        reached = np.zeros(len(targets))
        for row in coefficients[::-1]:
            reached = (reached + row[first] * row[second]) * solved
        solved += np.where(reached < targets, step, -step)
    matrix[rows, columns] = solved
    return np.array(solved[0]) if alike else matrix + matrix.T + np.eye(size)
