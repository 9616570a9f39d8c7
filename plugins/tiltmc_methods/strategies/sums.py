"""For a sum whose terms each depend on one normal: tabulate the terms, and tilt them exponentially."""

from typing import Any

import numpy as np

from tiltmc import Array, Candidate, Points, Run, RunError, Stream, component
from tiltmc_methods.exploration.summands import FEWEST_TERMS, may_be_a_sum, terms_at
from tiltmc_methods.measures.tilted_sum import SumTilt, TiltedSum
from tiltmc_methods.numerics.sums import Tilt, common_unit, tilt_of
from tiltmc_methods.numerics.tilted_normals import Rows

_EFFORT = 768  # a table, and the checks of it
_REACHES = (7.9, 12.0, 18.0, 30.0)  # the first is within the inputs' own quick tables
_POINTS, _FEWER_POINTS, _MOST_FINE_KINDS = 513, 129, 64  # many kinds would otherwise put megabytes in the result
_NEGLIGIBLE = 1e-5  # of the value: the chance that any normal lies beyond the tables
_MOST_KURTOSIS = 3.0  # of the tilted sum. More means that single large terms make the event, which a tilt does not see
_LEAST_RARITY = 1.0  # Chernoff's exponent, under which there is little to gain from a tilt
_CHECKS = 64  # samples, which give the error of a crossing to about a tenth
_MOST_JUMP = 3.0  # in the log of the tilt, within one cell of a table; the map cannot follow a steeper one
_LINEAR, _MOSTLY_LINEAR = 0.5, 0.8  # shares of the variance, from which the line is tried, and tried alone


def _owners(run: Run, dim: int) -> Rows | None:
    """Return the one normal of each term, or `dim` for a constant. Each row moves those with one bit of their index."""
    bits = (np.arange(dim) >> np.arange((dim - 1).bit_length())[:, None]) & 1
    if (low := terms_at(run, np.full((1, dim), -6.0))).shape[1] < FEWEST_TERMS:
        return None
    ones, zeros = np.split(terms_at(run, np.where(np.vstack([bits, 1 - bits]), 7.0, -6.0)) != low, 2)
    varying = (ones | zeros).any(axis=0)
    owners = np.where(varying, 2 ** np.arange(len(bits)) @ ones, dim)
    return owners if (ones != zeros)[:, varying].all() and (owners[varying] < dim).all() else None


def _table(run: Run, owners: Rows, reach: float, points: int) -> tuple[Array, Array, Rows, float]:
    """Return the grid, each kind of term on it, each normal's kind, and the level."""
    dim, grid = run.problem.model.noise.dim, np.linspace(-reach, reach, points)
    own = np.zeros((dim + 1, points))
    np.add.at(own, owners, terms_at(run, np.tile(grid[:, None], dim)).T)
    rows = dict[bytes, int]()
    kinds = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in own[:-1]])
    return grid, own[np.unique(kinds, return_index=True)[1]], kinds, -float(own[-1, 0])


def _is_additive(run: Run, grid: Array, terms: Array, kinds: Rows, level: float, tilt: Tilt) -> bool:
    """Check the tables at points of their grid, both usual and far out."""
    rng = np.random.default_rng(0)
    spreads = np.geomspace(1, grid[-1] / 2, _CHECKS // 4)[:, None] / (grid[1] - grid[0])
    cells = np.clip(len(grid) // 2 + spreads * rng.standard_normal((len(spreads), len(kinds))), 0, len(grid) - 1)
    tabled = terms[kinds, cells.astype(np.intp)].sum(axis=1) - level
    return np.allclose(terms_at(run, grid[cells.astype(np.intp)]).sum(axis=1), tabled, 1e-6, 1e-6 * tilt.deviation)


def _is_gentle(grid: Array, log_tilts: Array) -> bool:
    logs = log_tilts - grid**2 / 2
    likely = logs > logs.max(axis=1, keepdims=True) + np.log(_NEGLIGIBLE)
    return bool(np.abs(np.diff(log_tilts, 2))[likely[:, 1:-1]].max(initial=0) < _MOST_JUMP)


def _between_steps(terms: Array, kinds: Rows, level: float) -> float:
    """A sum of counts may stand at its level for a long way, but passes the middle of a step at one point."""
    steps, base = np.abs(np.diff(terms)), terms[kinds, 0].sum()
    unit = common_unit(steps[steps > 0]) if np.mean(steps == 0) > 0.5 else None
    return float(base + (np.floor((level - base) / unit) + 0.5) * unit) if unit else level


def _tabled(run: Run) -> dict[str, Any] | None:
    """Return the measure's keys, with tables that reach far enough for the rest to be negligible."""
    from scipy.special import log_ndtr

    dim, wanted = run.problem.model.noise.dim, 0.0
    if (owners := _owners(run, dim)) is None or len({*owners}) <= FEWEST_TERMS:
        return None
    few = len(_table(run, owners, 1, 2)[1]) <= _MOST_FINE_KINDS
    for reach in _REACHES:
        if np.log(2 * dim) + log_ndtr(-reach) > wanted:
            continue
        grid, terms, kinds, level = _table(run, owners, reach, _POINTS if few else _FEWER_POINTS)
        # For straight terms the tilt is a shift, which others find.
        if not np.isfinite(terms).all() or np.abs(np.diff(terms, 2)).max() <= 1e-9 * np.abs(terms).max():
            return None
        if terms.max(axis=1)[kinds].sum() <= level:
            continue
        tilt = tilt_of(grid, terms, np.bincount(kinds), level)
        if not (tilt.rate > 0 and tilt.log_bound < -_LEAST_RARITY and tilt.kurtosis < _MOST_KURTOSIS):
            return None
        if np.log(2 * dim) + log_ndtr(-reach) < (wanted := tilt.log_chance + np.log(_NEGLIGIBLE)):
            additive = _is_gentle(grid, tilt.rate * terms) and _is_additive(run, grid, terms, kinds, level, tilt)
            level = _between_steps(terms, kinds, level)
            return {"terms": terms, "kinds": kinds, "reach": reach, "level": level} if additive else None
    return None


def _misplacement(run: Run, family: SumTilt) -> float:
    """Return by how many deviations along its line a sample misses the level, where the tables say that it meets it."""
    across = family.across(Points(Stream(0).uniforms(_CHECKS, len(family.kinds)), Stream(0)).normals().T)[0]
    noise = family.transport.moved(family.kinds, across + family.line * family.crossings(across)[0])[0]
    return float(np.sqrt(np.mean(terms_at(run, noise.T).sum(axis=1) ** 2))) / family.slope


@component
class Sums:
    """Tilt a sum of independent terms exponentially, if the payoff shows them and their tails are light."""

    def serves(self, run: Run) -> bool:
        return may_be_a_sum(run)

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        try:
            if not (keys := _tabled(run)):
                return []
        except RunError:  # the model cannot be asked as far out
            return []
        family = TiltedSum(**keys).family(run.problem.model)
        words, measure = f"{len(family.kinds):,} terms, tilted exponentially", {"type": "tilted-sum", **keys}
        candidates = [Candidate(words=words, measure=measure)]
        if family.linear_share > _LINEAR:
            measure, words = (
                measure | {"spill": _misplacement(run, family)},
                f"{words} and moved past the level",
            )
            candidates = [Candidate(words=words, measure=measure), *candidates]
        return candidates[:1] if family.linear_share > _MOSTLY_LINEAR else candidates
