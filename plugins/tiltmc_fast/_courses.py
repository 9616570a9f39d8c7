"""What else a network's step may hold, in each lane of the event loop: thinning, scores, and events."""

from typing import Any, NamedTuple

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import subroutine, unsigned
from tiltmc_fast._hashing import uniform
from tiltmc_fast._interpreter import interpret
from tiltmc_fast._moves import MEAN, Chain, Guide, Lanes

_WHOLE, _MOST_ROUNDS = 1e-9, 1000  # as in the twin


class Course(NamedTuple):
    """Paths pause at `ends`, where the set of events `due` runs, unless that is -1. `until` is a register.

    With `rates`, a move is only a candidate, and `code` works out the true rates.
    """

    active: bool
    today: float
    ends: Array
    due: Any
    until: int
    code: Any
    rates: Any


class Scores(NamedTuple):
    """`code` leaves in `places` the slope of the rate of each of `moves`, whose key has the two registers `sums`."""

    code: Any
    places: Any
    moves: Any
    sums: Any


class Events(NamedTuple):
    """An assignment has an entry in `owners`, `targets` and `values`. The last three hold only for one step."""

    trigger_code: Any
    triggers: Any
    action_code: Any
    owners: Any
    targets: Any
    values: Any
    sets: Array
    early: Array
    lapsing: Array
    held: Array
    waiting: Array
    kept: Array


@subroutine
def limit_waits(course: Course, lanes: Lanes, n: int) -> None:
    path = lanes.paths[0]
    for i in range(n):
        path.limit[i] = min(path.limit[i], course.ends[unsigned(path.window[i])])


@subroutine
def pass_ends(course: Course, lanes: Lanes, n: int) -> None:
    """Move on the lanes that have waited to the end of their window, and note the events that are `due` there."""
    path, last = lanes.paths[0], len(course.ends) - 1
    for i in range(n):
        window = path.window[i]
        arrived = (path.idle[i] == 0) & (path.moving[i] == 0) & (lanes.registers[0, i] >= course.ends[unsigned(window)])
        path.due[i] = course.due[unsigned(window)] if arrived else -1
        path.over[i] = max(path.over[i], 0.0) if window < last else path.over[i]
        path.window[i] = min(window + arrived, last)
        lanes.registers[course.until, i] = course.ends[unsigned(path.window[i])]


@subroutine
def thin(course: Course, lanes: Lanes, n: int) -> bool:
    """Keep each candidate with the chance of its rate over its bound. Return whether all rates are valid."""
    path, invalid = lanes.paths[0], 0
    interpret(course.code, lanes.registers, n)
    for i in range(n):
        move = unsigned(path.chosen[i])
        left = (lanes.running[move, i] - path.uniform[i]) / lanes.factors[move, i]
        path.moving[i] *= left < lanes.registers[course.rates[move], i]
    for move in range(len(course.rates)):
        given, out = lanes.registers[course.rates[move]], lanes.rates[move]
        for i in range(n):
            out[i] = rate = given[i]
            invalid += (path.idle[i] == 0) & ((rate != rate) | (rate < 0) | (rate == np.inf))
    return invalid == 0


@subroutine
def score(scores: Scores, chain: Chain, lanes: Lanes, rewards: Array, varying: bool, n: int) -> None:
    """A slope that is NaN stays in its sum, where it is found at the end."""
    path, registers = lanes.paths[0], lanes.registers
    for i in range(n if varying else 0):
        path.limit[i] = registers[0, i]
        registers[0, i] -= path.held[i] * uniform(~chain.key, path.counter[i])
    interpret(scores.code, registers, n)
    for at in range(len(scores.places)):
        slopes, sums, direct = registers[scores.places[at]], registers[scores.sums[at]], registers[scores.sums[at] + 1]
        for i in range(n):
            sums[i] -= slopes[i] * path.held[i] if path.idle[i] == 0 else 0.0
        for i in range(n if chain.clock == MEAN else 0):
            direct[i] -= slopes[i] * rewards[i] * path.held[i] ** 2 if path.idle[i] == 0 else 0.0
    for i in range(n if varying else 0):
        registers[0, i] = path.limit[i]
    if varying:
        interpret(scores.code, registers, n)
    for at in range(len(scores.places)):
        move = scores.moves[at]
        slopes, sums, rates = registers[scores.places[at]], registers[scores.sums[at]], lanes.rates[move]
        for i in range(n):
            sums[i] += slopes[i] / rates[i] if (path.chosen[i] == move) & (path.moving[i] != 0) else 0.0


@subroutine
def note_triggers(events: Events, lanes: Lanes, n: int) -> None:
    interpret(events.trigger_code, lanes.registers, n)
    for event in range(len(events.triggers)):
        holds = lanes.registers[events.triggers[event]]
        for i in range(n):
            events.held[event, i] = holds[i]


@subroutine
def _queue(events: Events, lanes: Lanes, n: int) -> int:
    """Mark the events that wait with 1, or with 2 if they are new. Return how many do, or -1 on a fault."""
    path, count, invalid = lanes.paths[0], 0, 0
    interpret(events.trigger_code, lanes.registers, n)
    for event in range(len(events.triggers)):
        holds, held, waiting = lanes.registers[events.triggers[event]], events.held[event], events.waiting[event]
        for i in range(n):
            fresh = (holds[i] > held[i]) | (events.sets[event, unsigned(path.due[i] + 1)] != 0)
            lapsed = (events.lapsing[event] != 0) & (holds[i] == 0)
            waiting[i] = max(2.0 * fresh, min(waiting[i], 1.0 - lapsed))
            held[i] = holds[i]
            count += waiting[i] != 0
            invalid += holds[i] != holds[i]
    return -1 if invalid else count


@subroutine
def _run_first(events: Events, registers: Array, i: int) -> bool:
    """Run the first event that waits in a lane. An early one has kept the values from when it was new."""
    first, valid = len(events.triggers), True
    for at in range(len(events.owners)):
        event = events.owners[at]
        if events.waiting[event, i] > events.early[event]:
            events.kept[at, i] = registers[events.values[at], i]
        if events.waiting[event, i] != 0:
            first = min(first, event)
    for at in range(len(events.owners)):
        if events.owners[at] == first:
            value = events.kept[at, i]
            registers[events.targets[at], i] = whole = np.floor(value + 0.5)
            events.waiting[first, i] = 0.0
            valid &= (abs(value - whole) <= _WHOLE) & (whole >= 0) & (whole < 2.0**53)
    return valid


@subroutine
def run_events(events: Events, guide: Guide, lanes: Lanes, n: int) -> bool:
    """Run what is due or has been set off, one event at a time in each lane. Return whether all went well."""
    path, registers = lanes.paths[0], lanes.registers
    for way in range(len(lanes.places)):
        for i in range(n):
            if path.due[i] >= 0:
                lanes.places[way, i] = guide.successors[lanes.places[way, i], len(lanes.rates) + path.due[i]]
    for _ in range(_MOST_ROUNDS):
        count = _queue(events, lanes, n)
        if count <= 0:
            return count == 0
        interpret(events.action_code, registers, n)
        for i in range(n):
            path.due[i] = -1
            if not _run_first(events, registers, i):
                return False
    return False
