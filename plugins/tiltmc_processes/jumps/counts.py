"""Poisson counts by inversion. What is left of each uniform is uniform again, and serves the jumps' sizes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array

_MOST_SEARCHED = 24.0
_INSIDE = 2.0**-53


def _searched(rests: Array, means: Array, first: Array) -> tuple[Array, Array]:
    """Go up from a count of 1, which has the probability `first`, with fewer entries at each step."""
    counts, places = np.ones(len(rests)), rests / first
    going, masses, count = np.flatnonzero(places > 1), first, 1
    rests, means, masses = rests[going], means[going], masses[going]
    while len(going):
        count += 1
        rests, masses = rests - masses, masses * means / count
        counts[going], places[going] = count, rests / masses
        more = np.flatnonzero((rests > masses) & (masses > _INSIDE / 8))
        going, rests, means, masses = going[more], rests[more], means[more], masses[more]
    return counts, places


def _compared(uniforms: Array, mean: float) -> tuple[Array, Array]:
    """For one mean, count the steps of its distribution function that lie under each uniform."""
    masses = np.exp(-mean) * np.cumprod(np.append(1, mean / np.arange(1, 100)))
    table, counts = np.cumsum(masses), np.ones(len(uniforms), np.uint8)
    for step in table[1:-1][(table[1:-1] < uniforms.max(initial=0)) & (masses[2:] > _INSIDE / 8)]:
        counts += uniforms > step
    return counts.astype(float), (uniforms - table.take(counts - 1)) / masses.take(counts)


def _looked_up(uniforms: Array, mean: float) -> tuple[Array, Array]:
    from scipy.special import pdtr

    counts = np.arange(int(max(mean - 10 * mean**0.5, 0)), int(mean + 10 * mean**0.5) + 20)
    table = np.concatenate([[0], pdtr(counts, mean)])
    at = np.minimum(np.searchsorted(table, uniforms), len(counts))
    return counts[at - 1], (uniforms - table[at - 1]) / (table[at] - table[at - 1])


def nonzero_counts(uniforms: Array, means: Array) -> tuple[NDArray[np.intp], Array, Array]:
    """Invert `(cells, n)` uniforms. Return the flat places of the counts above 0, those counts, and the rests."""
    none = np.exp(-means)
    active = np.flatnonzero(uniforms > none[:, None])
    chosen = uniforms.ravel()[active]
    if np.ptp(means) == 0 and means[0] <= _MOST_SEARCHED:
        counts, places = _compared(chosen, means[0])
        return active, counts, np.clip(places, _INSIDE, 1 - _INSIDE)
    cells = active // uniforms.shape[1]
    counts, places = np.empty(len(active)), np.empty(len(active))
    large = np.flatnonzero(means > _MOST_SEARCHED)
    small: Any = means[cells] <= _MOST_SEARCHED if len(large) else slice(None)
    own = cells[small]
    counts[small], places[small] = _searched(chosen[small] - none[own], means[own], (means * none)[own])
    for cell in large:
        part = slice(*np.searchsorted(cells, [cell, cell + 1]))
        counts[part], places[part] = _looked_up(chosen[part], means[cell])
    return active, counts, np.clip(places, _INSIDE, 1 - _INSIDE)


def counts_at(normals: Array, means: Array) -> Array:
    """Return the counts at the probabilities of `(cells, n)` normals, with full precision in both tails."""
    from scipy.special import ndtri, pdtr, pdtrc

    counts = np.zeros(normals.shape)
    for mean in np.unique(means[means > 0]):
        reach = 40 * mean**0.5 + 200
        values = np.unique(np.linspace(max(mean - reach, 0), mean + reach, 1024).round())
        edges = np.where(values < mean, ndtri(pdtr(values, mean)), -ndtri(pdtrc(values, mean)))
        counts[means == mean] = values[np.searchsorted(edges[:-1], normals[means == mean])]
    return counts
