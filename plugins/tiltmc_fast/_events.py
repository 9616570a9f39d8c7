"""The event loop of a chain; the twin of its walk. Paths advance in lanes, and a new one takes each lane that is freed.

A job's expressions come as instructions, which the loop interprets. So it is compiled once, for all jobs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast import _courses, _moves
from tiltmc_fast._compile import bare_kernel, subroutine, unsigned, writable
from tiltmc_fast._hashing import count_of, first_counter, row_of
from tiltmc_fast._interpreter import LANES, copy_lane, encoded, interpret, lane_fields, registers_of
from tiltmc_fast._moves import Lanes

_RATES_BETWEEN_PAUSES = 2**23  # a few hundredths of a second
_ENTRIES = 2**18  # 4 MB of a pilot's statistics between two pauses
_MOST_SUMS, _FEWEST_LANES = 2**19, 8  # a pilot's lanes each keep a sum for every parameter: 4 MB, which the cache holds
_CLOCKS = {"steps": _moves.STEPS, "mean": _moves.MEAN, "drawn": _moves.DRAWN, "paused": _moves.PAUSED}
_CUT_SHORT, _ABANDONED, _FAULT = 1, 2, 4


class Outcome(NamedTuple):
    """`entries` holds the rows, columns and amounts of a pilot's statistics, in the order of the rows."""

    states: Array
    values: Array
    best: Array
    log_weights: Array
    entries: list[Any]
    cut_short: bool
    abandoned: bool
    scores: Array | None


class _Rule(NamedTuple):
    """The first seven are registers; `stop` is made of `own_stop` and `back`, unless that is -1. `scores` and `dead`
    have an entry for each listed state, or none.
    """

    target: int
    margin: int
    stop: int
    reward: int
    lost: int
    own_stop: int
    back: int
    rewarded: bool
    scores: Array
    dead: Array
    level: float
    max_steps: int


class _Ledger(NamedTuple):
    sums: Array
    touched: Any
    rows: Any
    columns: Any
    amounts: Array


@subroutine
def _look(rule: _Rule, lanes: Lanes, n: int) -> bool:
    """Keep each lane's best score, and make those idle whose paths end here. Return whether any does."""
    path, registers, some = lanes.paths[0], lanes.registers, 0
    hit, stopped, score, lost = (
        registers[rule.target],
        registers[rule.stop],
        registers[rule.margin],
        registers[rule.lost],
    )
    for i in range(n if rule.back >= 0 else 0):
        back = registers[rule.back, i]
        stopped[i], path.away[i] = registers[rule.own_stop, i] + back * path.away[i], max(path.away[i], 1 - back)
    for i in range(n if len(rule.scores) else 0):
        score[i] = rule.scores[unsigned(registers[1, i])]
    for i in range(n if len(rule.dead) else 0):
        lost[i] = rule.dead[unsigned(registers[1, i])]
    for i in range(n):
        new, counts = score[i], (hit[i] != 0) | (stopped[i] == 0) | (count_of(path.counter[i]) == 0)
        path.best[i] = max(path.best[i], new if counts & (new == new) else -np.inf)
    for i in range(n):
        ended = (hit[i] != 0) | (stopped[i] != 0) | (path.best[i] >= rule.level) | (path.over[i] != 0)
        ended |= (lost[i] != 0) | (count_of(path.counter[i]) == 2 * rule.max_steps)
        path.idle[i], some = 1.0 if ended else 0.0, some + ended
    return some > 0


@subroutine
def _finish(rule: Any, lanes: Any, i: int, out: Array, kept: Any) -> int:
    """Write out a lane's path, and return the flags of how it ended."""
    path, registers = lanes.paths[0], lanes.registers
    row, hit, stopped = row_of(path.counter[i]), registers[rule.target, i], registers[rule.stop, i]
    out[0, row], out[1, row] = 1.0 if hit != 0 else path.value[i], path.best[i]
    out[2, row] = path.log_weight[i] + math.log(path.weight[i])
    for at in range(len(out) - 3):
        out[at + 3, row] = registers[kept[at], i]
    if hit != hit or stopped != stopped:
        return _FAULT
    if hit != 0 or stopped != 0 or path.best[i] >= rule.level or path.over[i] > 0:
        return 0
    if path.over[i] < 0:
        return _ABANDONED if not rule.rewarded or registers[rule.reward, i] != 0 else 0
    return _ABANDONED if registers[rule.lost, i] else _CUT_SHORT


@subroutine
def _start(lanes: Any, i: int, row: int, block: Any, course: Any) -> None:
    path, (out, kept, first_places, _) = lanes.paths[0], block
    path.value[i], path.best[i], path.log_weight[i], path.weight[i], path.over[i] = 0, -np.inf, 0, 1, 0
    path.counter[i], path.span[i], path.marked[i], lanes.registers[0, i] = first_counter(row), 0, 0, course.today
    path.away[i], path.window[i], lanes.registers[course.until, i] = 0, 0, course.ends[0]
    for at in range(len(out) - 3):
        lanes.registers[kept[at], i] = out[at + 3, row]
    for way in range(len(first_places)):
        lanes.places[way, i] = first_places[way, row]


@subroutine
def _enter(ledger: Any, lanes: Any, i: int, entries: int) -> int:
    path = lanes.paths[0]
    slot, row = path.slot[i], row_of(path.counter[i])
    for at in range(path.marked[i]):
        column = ledger.touched[slot, at]
        ledger.rows[entries], ledger.columns[entries], ledger.amounts[entries] = row, column, ledger.sums[slot, column]
        ledger.sums[slot, column], entries = 0.0, entries + 1
    return entries


@bare_kernel
def _paths(
    row: int,
    n: int,
    code: Any,
    chain: Any,
    rule: Any,
    table: Any,
    guide: Any,
    further: Any,
    lanes: Any,
    block: Any,
    ledger: Any,
) -> tuple[int, int, int, int]:
    """Go on until it is time for a pause. Return the next row to start, the lanes in use, the entries and flags."""
    (out, kept, _, fields), path, entries, flags, work = block, lanes.paths[0], 0, 0, 0
    course, scores, events = further
    while row < n:
        _start(lanes, row, row, block, course)
        row += 1
    while n and work < _RATES_BETWEEN_PAUSES and entries < _ENTRIES:
        interpret(code, lanes.registers, n)
        for i in range(n * _look(rule, lanes, n) - 1, -1, -1):
            if path.idle[i]:
                flags, entries = flags | _finish(rule, lanes, i, out, kept), _enter(ledger, lanes, i, entries)
                if row < out.shape[1]:  # the lane stays idle for this step, as its start has not been looked at
                    _start(lanes, i, row, block, course)
                    row += 1
                else:
                    n -= 1
                    copy_lane(lanes.registers, n, i)
                    copy_lane(fields, n, i)
                    copy_lane(lanes.places, n, i)
        choices = _moves.fill_rates(chain, lanes, n)
        if choices < 0 or flags & _FAULT:
            return row, n, entries, _FAULT
        if len(lanes.places):
            _moves.tilt_by_guide(guide, chain, lanes, choices, n)
        else:
            _moves.tilt_by_table(table, chain, lanes, lanes.registers[rule.margin], choices, n)
        if course.active:
            _courses.limit_waits(course, lanes, n)
        _moves.choose(chain, lanes, choices, n)
        for i in range(n if rule.rewarded else 0):
            held = path.held[i]
            path.value[i] += lanes.registers[rule.reward, i] * held if held else 0.0
        if ledger.sums.size:
            _moves.record(table, lanes, ledger.sums, ledger.touched, choices, n)
        if course.active:
            _courses.pass_ends(course, lanes, n)
            _courses.note_triggers(events, lanes, n)
        if len(course.rates) and not _courses.thin(course, lanes, n):
            return row, n, entries, _FAULT
        if len(scores.places):
            _courses.score(scores, chain, lanes, lanes.registers[rule.reward], len(course.rates) > 0, n)
        if not _moves.make_moves(chain, guide, lanes, n):
            return row, n, entries, _FAULT
        if len(events.triggers) and not _courses.run_events(events, guide, lanes, n):
            return row, n, entries, _FAULT
        work += LANES * (choices + 1)
    return row, n, entries, flags


def _whole(values: Any = ()) -> Any:
    return np.require(values, np.int64, ["C", "W"])


def _chain(rates: Any, changes: Any, matrix: Any, *more: Any) -> tuple[_moves.Chain, int]:
    """Return the chain, and the most moves from one state."""
    if matrix is None:
        species = np.argsort(changes == 0, kind="stable")[:, : np.count_nonzero(changes, axis=1).max()]
        amounts, species = writable(np.take_along_axis(changes, species, 1).T), _whole(1 + species.T).view(np.uint64)
        return _moves.Chain(_whole(rates), species, amounts, _whole(), _whole(), writable(), *more), len(rates)
    choices, none = int(np.diff(matrix.indptr).max(initial=1)), np.zeros((0, 0))
    listed = _whole(matrix.indptr), _whole(matrix.indices), np.append(matrix.data, np.zeros(choices))
    return _moves.Chain(_whole(), none.view(np.uint64), none, *listed, *more), choices


def _guide(guide: Any) -> _moves.Guide:
    if guide is None:
        return _moves.Guide(
            writable([[]]), writable(), np.zeros((0, 0), np.uint32), _whole(), np.zeros(0, np.uint64), writable()
        )
    successors = np.require(guide.successors, None, ["C", "W"]).view(np.uint32)
    ways = _whole(guide.link_ends), _whole(guide.links[1]).view(np.uint64)
    return _moves.Guide(writable(guide.values), writable(guide.ends), successors, *ways, writable(guide.floors))


def _rule(rule: Any, places: tuple[Any, ...], back: Any, spare: int) -> _Rule:
    """From `spare` on, registers hold the listed scores, `dead`, what is absent, and a joint stop."""
    target, margin, stop, reward = (spare + 2 if place is None else int(place) for place in places)
    registers = (
        target,
        margin if rule.scores is None else spare,
        stop if back is None else spare + 3,
        reward,
        spare + 1,
        stop,
        -1 if back is None else int(back),
    )
    limits = np.inf if rule.passive else float(rule.level), rule.max_steps or -1
    return _Rule(*registers, places[-1] is not None, writable(rule.scores), writable(rule.dead), *limits)


def _further(
    scheme: Any, sections: Any, spare: int, width: int
) -> tuple[_courses.Course, _courses.Scores, _courses.Events] | None:
    """From `spare` on, there is a register that nothing reads, and then two for the scores of each key."""
    names = "rates", "slopes", "triggers", "actions"
    codes = [encoded(sections[name][0]) if sections else np.zeros((0, 5), np.uint32) for name in names]
    if any(code is None for code in codes):
        return None
    rates, slopes, triggers, values = (_whole(sections[name][1] if sections else ()) for name in names)
    given, derived = scheme and scheme.events, scheme and scheme.slopes
    course = _courses.Course(False, 0.0, writable([0]), _whole([-1]), spare, codes[0], rates)
    if scheme:
        active, until = bool(scheme.timed or given), len(scheme.names) + 1
        times = float(scheme.today), writable(scheme.ends), _whole(scheme.due[1])
        course = _courses.Course(active, *times, until, codes[0], rates)
    moves, sums = (derived.moves, spare + 1 + 2 * derived.keys) if derived else ((), ())
    pairs = [(at, 1 + target) for at, own in enumerate(given.targets if given else ()) for target in own]
    owners, targets = map(_whole, np.reshape(pairs, (-1, 2)).T)
    sets = writable(np.pad(scheme.due[0], ((0, 0), (1, 0))) if given else [[]])
    flags = (writable(given.flags(name)[:, 0] if given else ()) for name in ("early", "lapsing"))
    room = (np.zeros((len(rows), width)) for rows in (triggers, triggers, values))
    events = _courses.Events(codes[2], triggers, codes[3], owners, targets, values, sets, *flags, *room)
    return course, _courses.Scores(codes[1], slopes, _whole(moves), _whole(sums)), events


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
    rates: Any = None,
    changes: Any = None,
    matrix: Any = None,
    back: Any = None,
    scheme: Any = None,
    sections: Any = None,
) -> Outcome | None:
    """Follow each of `starts` to its end. Return None if an operation is unknown, or a value is not valid."""
    if (code := encoded(assembly)) is None or not horizon:
        return None
    chain, choices = _chain(rates, changes, matrix, float(horizon), _CLOCKS[clock], key)
    groups, stride = np.append(_whole(tilt.groups), np.zeros(choices, np.int64)), len(tilt.logs) // tilt.cells.size
    course = code, chain, _rule(rule, places, back, spare := len(assembly.registers))
    steering = _moves.Table(tilt.factors, groups, writable(tilt.cells.axes), stride), _guide(guide)
    columns, first_places = 2 * len(tilt.logs) * record, _whole(np.zeros((0, 0)) if guide is None else first_places)
    width = min(max(_MOST_SUMS // max(columns, 1), _FEWEST_LANES), LANES)
    if (further := _further(scheme, sections, spare + 4, width)) is None:
        return None
    sums = 2 * scheme.slopes.size if scheme and scheme.slopes else 0
    kept = _whole([*range(1, len(starts) + 1), *range(spare + 5, spare + 5 + sums)])
    paths, ways = lane_fields(_moves.REALS, _moves.WHOLES), np.zeros((len(first_places), width), np.uint64)
    paths["slot"], fields = np.arange(LANES), paths.view(np.int64).reshape(-1, LANES)
    lanes = Lanes(registers_of(assembly, width, 5 + sums), paths, ways, *np.empty((3, choices, width)))
    room = (_ENTRIES + width * columns) * record
    touched, (rows, cells) = np.empty((width, columns + 1), np.int32), np.empty((2, room), np.int32)
    ledger = _Ledger(np.zeros((width, columns)), touched, rows, cells, np.empty(room))
    out = writable(np.vstack([np.empty((3, starts.shape[1])), starts, np.zeros((sums, starts.shape[1]))]))
    parts, row, n, flags = [], 0, min(width, starts.shape[1]), 0
    while n:
        row, n, used, more = _paths(
            row, n, *course, *steering, further, lanes, (out, kept, first_places, fields), ledger
        )
        if (flags := flags | more) & _FAULT:
            return None
        parts.append([part[:used].copy() for part in ledger[2:]])
        pause()
    entries = [np.concatenate(part) for part in zip(*parts, strict=True)]
    order = np.argsort(entries[0], kind="stable")
    troubles = bool(flags & _CUT_SHORT), bool(flags & _ABANDONED)
    states, scores = np.split(out[3:], [len(starts)])
    if np.isnan(scores).any():
        return None
    by_key = scores.reshape(-1, 2, out.shape[1]).swapaxes(0, 1) if sums else None
    return Outcome(states, out[0], out[1], out[2], [part[order] for part in entries], *troubles, by_key)
