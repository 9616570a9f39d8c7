"""One move of a chain in each lane of the event loop: its rates, their tilt, the draw, and its statistics."""

import math
from typing import Any, NamedTuple

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import subroutine, unsigned
from tiltmc_fast._hashing import draw

# A move takes 1, its mean time, a random time, or that time cut where the tilt changes.
STEPS, MEAN, DRAWN, PAUSED = range(4)

# The fields of `Lanes.paths`. From `own` and from `first` on, they hold only for one step.
REALS = "value best log_weight weight away over idle own limit uniform held exposed moving factor"
WHOLES = "counter span window marked slot first cell chosen due"

_LIGHTEST, _HEAVIEST = 1e-20, 1e20  # a weight between them survives a step under any tilt, and spares a logarithm


class Lanes(NamedTuple):
    """The paths under way, one in each column. `rates`, `factors` and `running` have a row for each choice."""

    registers: Array
    paths: Any
    places: Any
    rates: Array
    factors: Array
    running: Array


class Chain(NamedTuple):
    """A network has `rate_places`, and each move's `species` and `amounts`. A listed chain has sparse rows."""

    rate_places: Any
    species: Any
    amounts: Array
    pointers: Any
    successors: Any
    listed_rates: Array
    horizon: float
    clock: int
    key: np.uint64


class Table(NamedTuple):
    factors: Array
    groups: Any
    axes: Array
    stride: int


class Guide(NamedTuple):
    values: Array
    ends: Array
    successors: Any
    link_ends: Any
    link_ways: Any
    floors: Array


@subroutine
def fill_rates(chain: Chain, lanes: Lanes, n: int) -> int:
    """Return the number of choices, or -1 if a rate is not valid. An idle lane has no rates."""
    path, rates, invalid = lanes.paths[0], lanes.rates, 0
    if not len(chain.pointers):
        for move in range(len(rates)):
            given, out = lanes.registers[chain.rate_places[move]], rates[move]
            for i in range(n):
                rate = given[i]
                out[i] = rate = rate if path.idle[i] == 0 else 0.0
                invalid += (rate != rate) | (rate < 0) | (rate == np.inf)
        return -1 if invalid else len(rates)
    choices, count = 1, path.chosen
    for i in range(n):
        at = int(lanes.registers[1, i])
        path.first[i] = chain.pointers[unsigned(at)]
        count[i] = (chain.pointers[unsigned(at + 1)] - path.first[i]) * (path.idle[i] == 0)
        choices = max(choices, count[i])
    for move in range(choices):
        for i in range(n):
            rates[move, i] = chain.listed_rates[unsigned(path.first[i] + move)] * (move < count[i])
    return choices


@subroutine
def tilt_by_table(table: Table, chain: Chain, lanes: Lanes, scores: Array, choices: int, n: int) -> None:
    path, axes, horizon, t = lanes.paths[0], table.axes, chain.horizon, lanes.registers[0]
    for i in range(n):
        path.cell[i], path.limit[i] = 0, horizon
    for axis in range(len(axes)):
        low, width, count = axes[axis, 0], axes[axis, 1], axes[axis, 2]
        along = lanes.registers[axis - 1] if axis else scores
        for i in range(n if count > 1 else 0):
            place = ((math.sqrt(max(1 - t[i] / horizon, 0.0)) if axis == 1 else along[i]) - low) / width
            place = np.floor(min(place, count - 1)) if place > 0 else 0.0
            path.cell[i] = path.cell[i] * int(count) + np.int32(place) * table.stride
            if axis == 1 and chain.clock == PAUSED and place > 0:
                path.limit[i] = horizon * (1 + 1e-12 - (low + place * width) ** 2)
    for move in range(choices):
        out = lanes.factors[move]
        if len(chain.pointers):
            for i in range(n):
                out[i] = table.factors[unsigned(path.cell[i] + table.groups[unsigned(path.first[i] + move)])]
        elif len(table.factors) == table.stride:
            factor = table.factors[table.groups[move]]
            for i in range(n):
                out[i] = factor
        else:
            column = table.factors[table.groups[move] :]
            for i in range(n):
                out[i] = column[unsigned(path.cell[i])]


@subroutine
def tilt_by_guide(guide: Guide, chain: Chain, lanes: Lanes, choices: int, n: int) -> None:
    path, places, last = lanes.paths[0], lanes.places, len(guide.ends) - 1
    for i in range(n):
        while path.span[i] < last and lanes.registers[0, i] >= guide.ends[unsigned(path.span[i])]:
            path.span[i] += 1
        path.limit[i], path.own[i] = guide.ends[unsigned(path.span[i])] if chain.clock == PAUSED else chain.horizon, 0
    for way in range(len(places)):
        for i in range(n):
            path.own[i] += guide.values[unsigned(path.span[i]), places[way, i]]
    for move in range(choices):
        out = lanes.factors[move]
        for i in range(n):
            out[i] = 0.0
        for link in range(guide.link_ends[move], guide.link_ends[move + 1]):
            here = places[guide.link_ways[link]]
            for i in range(n):
                at, place = unsigned(path.span[i]), here[i]
                out[i] += guide.values[at, guide.successors[place, move]] - guide.values[at, place]
        for i in range(n):
            out[i] = max(1 + out[i] / path.own[i], guide.floors[move])


@subroutine
def _sum_rates(lanes: Lanes, choices: int, n: int) -> None:
    path, rates, factors, running = lanes.paths[0], lanes.rates, lanes.factors, lanes.running
    for i in range(n):
        path.own[i], running[0, i] = rates[0, i], rates[0, i] * factors[0, i]
    for move in range(1, choices):
        rate, factor, before, after = rates[move], factors[move], running[move - 1], running[move]
        for i in range(n):
            path.own[i], after[i] = path.own[i] + rate[i], before[i] + rate[i] * factor[i]


@subroutine
def _hold(chain: Chain, lanes: Lanes, totals: Array, n: int) -> None:
    """Let the time pass. With no horizon, a path that cannot move is over at once."""
    path, t, horizon = lanes.paths[0], lanes.registers[0], chain.horizon
    if chain.clock < DRAWN:
        for i in range(n):
            own, total = path.own[i], totals[i]
            held, exposed, gain = 1.0 if chain.clock == STEPS else 1 / own, 1 / total, total / own
            path.held[i], path.exposed[i] = held if own > 0 else 0.0, exposed if own > 0 else 0.0
            path.moving[i], path.weight[i] = 1.0 if own > 0 else 0.0, path.weight[i] * (gain if own > 0 else 1.0)
            t[i] += path.held[i]
    else:
        for i in range(n):
            now, limit = t[i], path.limit[i]
            path.limit[i] = min(limit, np.inf if (path.idle[i] == 0) & (totals[i] + (limit < np.inf) > 0) else now)
        for i in range(n):
            now, limit, total = t[i], path.limit[i], totals[i]
            wait, left = path.held[i] / total, limit - now
            path.held[i] = path.exposed[i] = held = min(wait, left)
            path.moving[i], t[i] = wait < left, now + wait if wait < left else limit
            path.log_weight[i] += (total - path.own[i]) * held
    for i in range(n):
        path.over[i] = t[i] >= horizon
    for i in range(n if horizon == np.inf else 0):
        path.over[i] = -1.0 * ((path.own[i] == 0) & (path.idle[i] == 0))


@subroutine
def choose(chain: Chain, lanes: Lanes, choices: int, n: int) -> None:
    """Draw each lane's holding time and move, and weigh them. `over` becomes 1 at the horizon, and -1 if stuck."""
    path, totals = lanes.paths[0], lanes.running[choices - 1]
    _sum_rates(lanes, choices, n)
    draw(path, chain.key, chain.clock >= DRAWN, n)
    _hold(chain, lanes, totals, n)
    for i in range(n):
        path.chosen[i], path.uniform[i] = 0, path.uniform[i] * totals[i]
    for move in range(choices - 1):
        running = lanes.running[move]
        for i in range(n):
            path.chosen[i] += running[i] <= path.uniform[i]
    for i in range(n):
        path.factor[i] = lanes.factors[unsigned(path.chosen[i]), i]
    extremes = 0
    for i in range(n):
        factor = path.factor[i]
        path.weight[i] = weight = path.weight[i] / (factor if path.moving[i] != 0 else 1.0)
        extremes += (weight < _LIGHTEST) | (weight > _HEAVIEST)
    for i in range(n if extremes else 0):
        if not _LIGHTEST <= path.weight[i] <= _HEAVIEST:
            path.log_weight[i], path.weight[i] = path.log_weight[i] + math.log(path.weight[i]), 1.0


@subroutine
def record(table: Table, lanes: Lanes, sums: Array, touched: Any, choices: int, n: int) -> None:
    """Add each lane's move and exposures to the `sums` of its slot, and list the columns that are new in `touched`."""
    path = lanes.paths[0]
    for i in range(n):
        slot, marked = unsigned(path.slot[i]), path.marked[i]
        for at in range(choices + 1):
            move = at if at < choices else path.chosen[i]
            amount = lanes.rates[at, i] * path.exposed[i] if at < choices else path.moving[i]
            if amount > 0:
                column = path.cell[i] + table.groups[unsigned(path.first[i] + move)]
                column += len(table.factors) * (at < choices)
                touched[slot, unsigned(marked)] = column
                marked += sums[slot, unsigned(column)] == 0
                sums[slot, unsigned(column)] += amount
        path.marked[i] = marked


@subroutine
def make_moves(chain: Chain, guide: Guide, lanes: Lanes, n: int) -> bool:
    """Return whether every count is still 0 or more."""
    path, registers, places, below = lanes.paths[0], lanes.registers, lanes.places, 0
    for i in range(n if len(chain.pointers) else 0):
        if path.moving[i]:
            registers[1, i] = chain.successors[unsigned(path.first[i] + path.chosen[i])]
    for at in range(len(chain.amounts)):
        species, amounts = chain.species[at], chain.amounts[at]
        for i in range(n):
            move = unsigned(path.chosen[i])
            registers[species[move], i] = count = registers[species[move], i] + amounts[move] * path.moving[i]
            below += count < 0
    for i in range(n if len(places) else 0):
        move = unsigned(path.chosen[i])
        for link in range(guide.link_ends[move], guide.link_ends[unsigned(path.chosen[i] + (path.moving[i] != 0))]):
            way = guide.link_ways[unsigned(link)]
            places[way, i] = guide.successors[places[way, i], move]
    for i in range(n):
        path.counter[i], path.idle[i] = path.counter[i] + 2 * (path.idle[i] == 0), 0.0
    return below == 0
