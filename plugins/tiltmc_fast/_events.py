"""The event loop of a chain, one path at a time; the twin of its walk in lock-step.

A job's expressions come as instructions, which the loop interprets. So it is compiled once, for all jobs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import bare_kernel, inlined, unsigned, writable
from tiltmc_fast._hashing import BATCH, draw_waits, uniform
from tiltmc_fast._interpreter import encoded, interpret

_EVENTS_BETWEEN_PAUSES = 2**21  # a few hundredths of a second
_ENTRIES = 2**18  # 4 MB of a pilot's statistics between two pauses
_LEAST_FACTOR = 1e-9  # as in the twin
_CLOCKS = ("steps", "mean", "drawn", "paused")
_ENDED, _CUT_SHORT, _ABANDONED, _FAULT = 0, 1, 2, 4


class Outcome(NamedTuple):
    states: Array
    values: Array
    best: Array
    log_weights: Array
    entries: list[tuple[Any, Any, Any]]
    cut_short: bool
    abandoned: bool


@inlined
def _cell(axes: Array, registers: Array, score: float, horizon: float) -> int:
    cell = 0
    for axis in range(len(axes)):
        if axes[axis, 2] > 1:
            along = score
            if axis:
                along = math.sqrt(max(1 - registers[0] / horizon, 0.0)) if axis == 1 else registers[axis - 1]
            place = (along - axes[axis, 0]) / axes[axis, 1]
            cell = cell * int(axes[axis, 2]) + (int(min(place, axes[axis, 2] - 1)) if place > 0 else 0)
    return cell


@inlined
def _next_edge(axes: Array, t: float, horizon: float) -> float:
    if axes[1, 2] == 1:
        return horizon
    place = min(math.floor((math.sqrt(max(1 - t / horizon, 0.0)) - axes[1, 0]) / axes[1, 1]), axes[1, 2] - 1)
    return horizon * (1 + 1e-12 - (axes[1, 0] + place * axes[1, 1]) ** 2) if place > 0 else horizon


@inlined
def _guide_factors(out: Array, moves: int, worths: Array, onward: Any, ends: Any, ways: Any, places: Any) -> None:
    total = 0.0
    for way in range(len(places)):
        total += worths[places[way]]
    for move in range(moves):
        gain = 0.0
        for link in range(ends[move], ends[move + 1]):
            place = places[ways[unsigned(link)]]
            gain += worths[onward[place, move]] - worths[place]
        out[move] = max(1 + gain / total, _LEAST_FACTOR)


@bare_kernel
def _paths(
    first: int, program: Any, chain: Any, rule: Any, tilt: Any, guide: Any, out: Any, ledger: Any
) -> tuple[int, int, int]:
    """Follow paths from row `first` until it is time for a pause. Return the next row, the entries and flags.

    A long path pauses too, and leaves its state in `registers` and its running totals in `carried`.
    """
    code, registers, running, waits, carried = program
    rate_places, changes, pointers, successors, listed_rates, horizon, clock, key = chain
    target, margin, stop, reward, scores, dead, level, max_steps = rule
    logs, factors, groups, axes, stride = tilt
    worths, ends, onward, link_ends, link_ways, first_places, places, gains = guide
    states, values, bests, log_weights = out
    sums, touched, rows, columns, amounts = ledger
    listed, record, size = len(pointers) > 0, len(sums) > 0, len(states)
    guided, events, entries, flags = len(places) > 0, 0, 0, 0
    for row in range(first, len(values)):
        if events > _EVENTS_BETWEEN_PAUSES or entries + len(sums) > len(rows):
            return row, entries, flags
        value, best, log_weight, weight, over, step, marked = 0.0, -np.inf, 0.0, 1.0, horizon == 0, 0, 0
        if carried[0]:
            step, marked, carried[0] = int(carried[0]), int(carried[1]), 0.0
            value, best, log_weight, weight = carried[2], carried[3], carried[4], carried[5]
        else:
            registers[0] = 0.0
            for i in range(size):
                registers[i + 1] = states[i, row]
            for way in range(len(places)):
                places[way] = first_places[way, row]
        counter, pause_at, span = np.uint64(row) << np.uint64(40), step + _EVENTS_BETWEEN_PAUSES, 0
        while True:
            if step == pause_at and not over:
                carried[0], carried[1], carried[2], carried[3] = step, marked, value, best
                carried[4], carried[5] = log_weight, weight
                return row, entries, flags
            interpret(code, registers)
            at = int(registers[1]) if listed else 0
            score = scores[at] if len(scores) else registers[margin] if margin >= 0 else 0.0
            hit = registers[target] if target >= 0 else 0.0
            stopped = registers[stop] if stop >= 0 else 0.0
            if hit != hit or stopped != stopped:
                return row, entries, _FAULT
            if score > best and (hit != 0 or stopped == 0 or step == 0):
                best = score
            if hit != 0:
                value = 1.0
            if hit != 0 or stopped != 0 or best >= level or over:
                break
            if len(dead) and dead[at]:
                flags |= _ABANDONED
                break
            if step == max_steps:
                flags |= _CUT_SHORT
                break
            base = _cell(axes, registers, score, horizon) * stride
            low, high = (pointers[at], pointers[at + 1]) if listed else (0, len(rate_places))
            if guided:
                while span < len(ends) - 1 and registers[0] >= ends[span]:
                    span += 1
                _guide_factors(gains, high - low, worths[span], onward, link_ends, link_ways, places)
            own = total = 0.0
            for move in range(low, high):
                rate = listed_rates[unsigned(move)] if listed else registers[rate_places[unsigned(move)]]
                if not 0 <= rate < np.inf:
                    return row, entries, _FAULT
                own += rate
                total += rate * (
                    gains[unsigned(move - low)] if guided else factors[unsigned(base + groups[unsigned(move)])]
                )
                running[unsigned(move - low)] = total
            if own == 0 and horizon == np.inf:
                flags |= _ABANDONED if reward < 0 or registers[reward] != 0 else _ENDED
                break
            limit, still = horizon, False
            if clock == 3:
                limit = ends[span] if guided else _next_edge(axes, registers[0], horizon)
            if clock >= 2:
                if step & (BATCH - 1) == 0:
                    draw_waits(waits, key, counter + np.uint64(2 * step + 1))
                held = waits[unsigned(step & (BATCH - 1))] / total
                still = not held < limit - registers[0]
                exposed = held = limit - registers[0] if still else held
                log_weight += (total - own) * held
            else:
                held, exposed = 1 / own if clock else 1.0, 1 / total
                weight *= total / own
            if reward >= 0:
                value += registers[reward] * held
            threshold, chosen = uniform(key, counter + np.uint64(2 * step)) * total, low
            for move in range(high - low - 1):
                chosen += running[move] <= threshold
            if record:
                for move in range(low, high):
                    rate = listed_rates[unsigned(move)] if listed else registers[rate_places[unsigned(move)]]
                    for column, amount in (
                        (base + groups[move], 1.0 if move == chosen and not still else 0.0),
                        (len(logs) + base + groups[move], rate * exposed),
                    ):
                        if amount > 0:
                            touched[marked] = column
                            marked += sums[column] == 0
                            sums[column] += amount
            registers[0] = limit if still else registers[0] + held
            if not still:
                if guided:
                    weight /= gains[unsigned(chosen - low)]
                    for link in range(link_ends[unsigned(chosen - low)], link_ends[unsigned(chosen - low + 1)]):
                        way = link_ways[unsigned(link)]
                        places[way] = onward[places[way], unsigned(chosen - low)]
                else:
                    log_weight -= logs[unsigned(base + groups[unsigned(chosen)])]
                if not 1e-20 < weight < 1e20:
                    log_weight, weight = log_weight + math.log(weight), 1.0
                if listed:
                    registers[1] = successors[chosen]
                else:
                    for i in range(size):
                        registers[i + 1] += changes[unsigned(chosen), i]
                        if registers[i + 1] < 0:
                            return row, entries, _FAULT
            over, step = registers[0] >= horizon, step + 1
        for i in range(size):
            states[i, row] = registers[i + 1]
        values[row], bests[row], log_weights[row] = value, best, log_weight + math.log(weight)
        for i in range(marked):
            rows[entries], columns[entries], amounts[entries] = row, touched[i], sums[touched[i]]
            sums[touched[i]], entries = 0.0, entries + 1
        events += step + 1
    return len(values), entries, flags


def _whole(values: Any = ()) -> Any:
    return np.require(values, np.int64, ["C", "W"])


def _guide_tables(guide: Any, places: Any) -> tuple[Any, ...]:
    if guide is None:
        none = np.zeros(0, np.uint64)
        return writable([[]]), writable(), np.zeros((0, 0), np.uint32), _whole(), none, _whole([[]]), none, writable()
    ways, onward = (
        _whole(guide.links[1]).view(np.uint64),
        np.require(guide.successors, None, ["C", "W"]).view(np.uint32),
    )
    room = np.zeros(len(places), np.uint64), np.zeros(onward.shape[1])
    return writable(guide.values), writable(guide.ends), onward, _whole(guide.link_ends), ways, _whole(places), *room


def chain_events(
    *,
    assembly: Assembly,
    starts: Array,
    places: tuple[Any, ...],
    rule: Any,
    tilt: Any,
    guide: Any,
    first_places: Any,
    key: np.uint64,
    horizon: float,
    clock: str,
    record: bool,
    pause: Callable[[], None],
    moves: int,
    rates: Any = None,
    changes: Any = ((),),
    matrix: Any = None,
) -> Outcome | None:
    """Follow each of `starts` to its end. Return None if an operation is unknown, or a value is not valid."""
    if (code := encoded(assembly)) is None:
        return None
    listed = (_whole(), _whole(), writable())
    if matrix is not None:
        listed = _whole(matrix.indptr), _whole(matrix.indices), writable(matrix.data)
        rates = np.zeros(np.diff(matrix.indptr).max())
    chain = _whole(rates).view(np.uint64), writable(changes), *listed, float(horizon), _CLOCKS.index(clock), key
    level = np.inf if rule.passive else float(rule.level)
    dead = np.zeros(0, bool) if rule.dead is None else rule.dead
    limits = *(-1 if place is None else int(place) for place in places), writable(rule.scores), dead, level
    table = (
        writable(tilt.logs),
        tilt.factors,
        _whole(tilt.groups),
        writable(tilt.cells.axes),
        len(tilt.logs) // tilt.cells.size,
    )
    out = np.array(starts, order="C"), *np.empty((3, starts.shape[1]))
    sums, entries, row, flags = np.zeros(2 * len(tilt.logs) * record), [], 0, 0
    program = code, np.array(assembly.registers), np.empty(len(rates)), np.empty(BATCH), np.zeros(6)
    touched, steering = np.empty(len(sums) + 1, np.int64), _guide_tables(guide, first_places)
    while row < starts.shape[1]:
        room = (len(sums) + _ENTRIES) * record
        ledger = sums, touched, *np.empty((2, room), np.int32), np.empty(room)
        row, used, more = _paths(row, program, chain, (*limits, rule.max_steps or -1), table, steering, out, ledger)
        if (flags := flags | more) & _FAULT:
            return None
        entries += [(ledger[2][:used], ledger[3][:used], ledger[4][:used])] * bool(used)
        pause()
    return Outcome(out[0], out[1], out[2], out[3], entries, bool(flags & _CUT_SHORT), bool(flags & _ABANDONED))
