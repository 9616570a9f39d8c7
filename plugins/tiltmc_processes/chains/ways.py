"""Find the few species on which each way to meet a target depends."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiltmc import Assembly, Formula

Species = NDArray[np.bool_]

_MOST_NEIGHBOURS = 4  # a list of states in so few species is small


def species_read(model: Any, formula: Formula) -> Species:
    """Return which species each entry of a formula reads, `(*shape, species)`."""
    size = len(model.layout.names)
    assembly = Assembly(
        {"t": 0, "x": 1 + np.arange(size)} | {name: 1 + at for at, name in enumerate(model.layout.names)}
    )
    places = formula.assemble(assembly)[0]
    reads = np.eye(len(assembly.registers), size, -1, dtype=bool)
    for _, result, *inputs in assembly.instructions:
        reads[result] = reads[inputs].any(axis=0)
    return reads[places]


def _distinct(sets: Species) -> Species:
    """Drop the sets that are empty, or lie inside another."""
    sets = np.unique(sets[sets.any(axis=1)], axis=0)
    inside = sets.astype(float) @ ~sets.T == 0
    return sets[inside.sum(axis=1) == 1]


def _widened(sets: Species, neighbours: Species, most: int) -> Species:
    """Add each set's neighbours, and then theirs, for as long as it keeps to `most` species."""
    while True:
        wider = sets | (sets.astype(float) @ neighbours > 0)
        wider = np.where(wider.sum(axis=1, keepdims=True) <= most, wider, sets)
        if (wider == sets).all():
            return _distinct(sets)
        sets = wider


def _influences(model: Any) -> Species:
    """Return, for each species, those that the rates of its reactions read, and all that an event on it may involve."""
    influences = (model.changes != 0).astype(float) @ species_read(model, model.rates) > 0
    if events := model.scheme.events:
        written = np.concatenate(events.targets)
        read: Any = np.vstack([species_read(model, one) for one in (events.triggers, *events.actions)]).any(axis=0)
        read[written] = True
        influences[written] |= read
    return influences


def closed_sets(model: Any, ways: Species) -> Species:
    """Widen each way's species until they form a chain of their own, whatever the others do."""
    return _widened(ways, _influences(model), len(model.layout.names))


def small_sets(model: Any, ways: Species) -> Species:
    """Return a few species for each way. A way that reads many is tried as one for each group that moves together."""
    changed = (model.changes != 0).astype(float)
    wide = ways.sum(axis=1) > _MOST_NEIGHBOURS
    singles = np.eye(len(changed), dtype=bool)[ways[wide].any(axis=0)]
    groups = _widened(singles, changed @ changed.T > 0, _MOST_NEIGHBOURS)
    return _widened(np.vstack([ways[~wide], groups]), _influences(model), _MOST_NEIGHBOURS)
