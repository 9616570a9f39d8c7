"""The loop of a compound Poisson process, whose paths advance in lanes; the twin of its walk."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import bare_kernel, subroutine, unsigned, writable
from tiltmc_fast._hashing import count_of, draw, first_counter, row_of
from tiltmc_fast._interpreter import LANES, copy_lane, encoded, interpret, lane_fields, registers_of
from tiltmc_fast._normals import fill_quantiles

_ROUNDS_BETWEEN_PAUSES = 2**14  # a few hundredths of a second
_SLOTS, _REACH = 4096, 8.5  # a table of where to start the search for a normal's piece; a slot is under a piece wide
_GOLDEN = (5**0.5 - 1) / 2
_CUT_SHORT, _BETWEEN_JUMPS, _FAULT = 1, 2, 4

_RESULTS = "x value best log_weight t jumps marks squares"
_REALS = f"{_RESULTS} over idle uniform held normal size inside_hit inside_stop"
_ROWS = len(_RESULTS.split())


class _Law(NamedTuple):
    """The tables of `MarkTilt` and of `Sizes`. `spare` has room for one quantile."""

    marks: Array
    sizes: Array
    cubics: Array
    nodes: Array
    slopes: Array
    log_slopes: Array
    slots: Any
    side: float
    barrier: float
    barrier_slope: float
    spare: Array


class _Rule(NamedTuple):
    """The first four are registers."""

    target: int
    margin: int
    stop: int
    reward: int
    level: float
    max_steps: int
    timed: bool


@subroutine
def _piece(xs: Array, x: float) -> int:
    low, high = 0, len(xs) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if xs[middle] <= x else (low, middle)
    return low


@subroutine
def _interpolated(x: float, xs: Array, ys: Array) -> float:
    at = _piece(xs, x)
    if not xs[at] < x < xs[at + 1]:
        return ys[at + 1] if x >= xs[at + 1] else ys[at]
    return ys[at] + (x - xs[at]) / (xs[at + 1] - xs[at]) * (ys[at + 1] - ys[at])


@subroutine
def _beyond(law: _Law, normal: float, gap: float, mark: float, gain: float) -> tuple[float, float]:
    """Return the mark and log weight of a jump that may cross the `gap` to the barrier."""
    edge, scale = _interpolated(gap, law.sizes, law.marks), law.side / math.sqrt(2)
    own, tilted = math.erfc(scale * edge), math.erfc(scale * _interpolated(edge, law.marks, law.nodes))
    share = math.erfc(scale * normal) / tilted
    if not share < 1:
        return mark, gain
    law.spare[0, 0] = min(max(own * share / 2, 1e-305), 1 - 2.0**-53)
    fill_quantiles(law.spare[0], law.spare[1])
    return -law.side * law.spare[1, 0], math.log(own / tilted)


@subroutine
def _draw_sizes(law: _Law, paths: Any, n: int) -> None:
    path, nodes, marks, sizes, cubics = paths[0], law.nodes, law.marks, law.sizes, law.cubics
    one, last = unsigned(1), unsigned(len(law.slopes) - 1)
    for i in range(n):
        if path.over[i]:
            continue
        normal, gap = path.normal[i], law.barrier + law.barrier_slope * path.t[i] - path.x[i]
        piece = law.slots[unsigned(np.int64((normal + _REACH) * (_SLOTS / (2 * _REACH))))]
        piece = min(piece + unsigned(nodes[piece + one] < normal), last)
        while nodes[piece + one] < normal and piece < last:
            piece += one
        mark = marks[piece] + law.slopes[piece] * (normal - nodes[piece])
        gain = (normal - mark) * (normal + mark) / 2 + law.log_slopes[piece]
        if sizes[piece + one] > gap if law.side > 0 else sizes[piece] < gap:
            mark, gain = _beyond(law, normal, gap, mark, gain)
            piece = unsigned(_piece(marks, mark))
        gap, least = mark - marks[piece], sizes[piece]
        size = least + gap * (cubics[piece, 1] + gap * (cubics[piece, 2] + gap * cubics[piece, 3]))
        path.size[i], path.log_weight[i] = min(max(size, least), sizes[piece + one]), path.log_weight[i] + gain
        path.jumps[i], path.marks[i], path.squares[i] = (
            path.jumps[i] + 1,
            path.marks[i] + mark,
            path.squares[i] + mark**2,
        )


@subroutine
def _wait(process: Any, paths: Any, rewards: Array, n: int) -> None:
    """Go on to just before each lane's next jump, and draw its normal."""
    (rate, drift, horizon, key), path = process, paths[0]
    draw(path, key, True, n)
    fill_quantiles(path.uniform[:n], path.normal[:n])
    for i in range(n):
        wait, left = path.held[i] / rate, horizon - path.t[i]
        path.over[i], path.held[i] = wait >= left, min(wait, left)
        path.t[i], path.x[i] = horizon if wait >= left else path.t[i] + wait, path.x[i] + drift * path.held[i]
    for i in range(n):
        path.value[i] += rewards[i] * path.held[i]


@subroutine
def _look_inside(code: Any, registers: Array, rule: _Rule, drift: float, paths: Any, n: int) -> None:
    """Look at a moment inside the last wait, as the twin does."""
    path = paths[0]
    for i in range(n):
        back = (1 - (row_of(path.counter[i]) + count_of(path.counter[i]) + 2) * _GOLDEN % 1) * path.held[i]
        registers[0, i], registers[1, i] = path.t[i] - back, path.x[i] - drift * back
    interpret(code, registers, n)
    for i in range(n):
        path.inside_hit[i], path.inside_stop[i] = registers[rule.target, i], registers[rule.stop, i]


@subroutine
def _look(code: Any, registers: Array, rule: _Rule, paths: Any, n: int) -> int:
    """Keep each lane's best score, and make those idle whose paths end here. Return how many are."""
    path, hit, stopped, score, idle = paths[0], registers[rule.target], registers[rule.stop], registers[rule.margin], 0
    for i in range(n):
        registers[0, i], registers[1, i] = path.t[i], path.x[i]
    interpret(code, registers, n)
    for i in range(n):
        new, counts = score[i], (hit[i] != 0) | (stopped[i] == 0) | (count_of(path.counter[i]) == 0)
        path.best[i] = max(path.best[i], new if counts & (new == new) else -np.inf)
    for i in range(n):
        ended = (hit[i] != 0) | (stopped[i] != 0) | (path.best[i] >= rule.level) | (path.over[i] != 0)
        ended |= (count_of(path.counter[i]) == rule.max_steps) | (path.x[i] - path.x[i] != 0)
        path.idle[i], idle = 1.0 if ended else 0.0, idle + ended
    return idle


@subroutine
def _between(registers: Array, rule: _Rule, paths: Any, i: int) -> int:
    path, hit, stopped = paths[0], registers[rule.target, i], registers[rule.stop, i]
    return _BETWEEN_JUMPS * ((path.inside_hit[i] > hit) | (path.inside_stop[i] > stopped) | (hit * stopped != 0))


@subroutine
def _finish(registers: Array, rule: _Rule, paths: Any, fields: Array, i: int, out: Array) -> int:
    """Write out a lane's path, and return the flags of how it ended."""
    path, hit, stopped = paths[0], registers[rule.target, i], registers[rule.stop, i]
    path.value[i], row = 1.0 if hit != 0 else path.value[i], row_of(path.counter[i])
    for at in range(_ROWS):
        out[at, row] = fields[at, i]
    if hit != hit or stopped != stopped or not abs(path.x[i]) < np.inf:
        return _FAULT
    return 0 if hit != 0 or stopped != 0 or path.best[i] >= rule.level or path.over[i] else _CUT_SHORT


@bare_kernel
def _paths(row: int, n: int, program: Any, process: Any, rule: _Rule, law: _Law, out: Array) -> tuple[int, int, int]:
    """Go on until it is time for a pause. Return the next row to start, the lanes in use, and flags.

    All lanes wait together and then jump together, so a new path can only start before a wait.
    """
    (code, registers, paths, fields), flags = program, 0
    path = paths[0]
    for _ in range(_ROUNDS_BETWEEN_PAUSES):
        while n < LANES and row < out.shape[1]:
            for at in range(len(fields)):
                fields[at, n] = 0.0
            path.best[n], path.counter[n] = -np.inf, first_counter(row)
            n, row = n + 1, row + 1
        for jumping in range(2):
            for i in range((n if _look(code, registers, rule, paths, n) else 0) - 1, -1, -1):
                if path.idle[i]:
                    flags |= _between(registers, rule, paths, i) if rule.timed and jumping else 0
                    flags, n = flags | _finish(registers, rule, paths, fields, i, out), n - 1
                    copy_lane(fields, n, i)
                    copy_lane(registers, n, i)
            if jumping:
                for i in range(n if rule.timed else 0):
                    flags |= _between(registers, rule, paths, i)
                for i in range(n):
                    path.x[i] += path.size[i]
            else:
                _wait(process, paths, registers[rule.reward], n)
                _draw_sizes(law, paths, n)
                if rule.timed:
                    _look_inside(code, registers, rule, process[1], paths, n)
            for i in range(n):
                path.counter[i] += 1
        if flags & _FAULT or (n == 0 and row == out.shape[1]):
            break
    return row, n, flags


def compound_paths(
    *,
    assembly: Assembly,
    places: tuple[Any, ...],
    rule: Any,
    count: int,
    process: tuple[float, float, float, np.uint64],
    marks: Array,
    cubics: Array,
    tilt: Any,
    pause: Callable[[], None],
) -> tuple[Array, bool, bool] | None:
    """Follow `count` paths to their end, for the `process` (rate, drift, horizon, key).

    Return the rows x, value, best score, the marks' log weight and the four sums of `Arrivals`; whether a path was
    cut short; and whether a condition held only between jumps. Return None if an operation is unknown, or a value
    is not valid.
    """
    if (code := encoded(assembly)) is None or not process[2]:
        return None
    paths = lane_fields(_REALS, "counter")
    program = code, registers_of(assembly, LANES), paths, paths.view(float).reshape(-1, LANES)
    level, timed = np.inf if rule.passive else float(rule.level), bool(rule.timed and not rule.passive)
    target, margin, stop, reward = (len(assembly.registers) if place is None else int(place) for place in places)
    limits = _Rule(target, margin, stop, reward, level, rule.max_steps or -1, timed)
    slots = np.searchsorted(tilt.normals[1:-1], np.linspace(-_REACH, _REACH, _SLOTS + 1) - 1e-9).astype(np.uint64)
    barrier = (tilt.side * np.inf, 0.0) if tilt.barrier is None else tilt.barrier.tolist()
    tables: Any = map(writable, (marks, tilt.sizes, cubics, tilt.normals, tilt.slopes, np.log(tilt.slopes)))
    law = _Law._make([*tables, slots, float(tilt.side), *barrier, np.empty((2, 1))])
    out, row, n, flags = np.empty((_ROWS, count)), 0, 0, 0
    while n or row < count:
        row, n, more = _paths(row, n, program, process, limits, law, out)
        if (flags := flags | more) & _FAULT:
            return None
        pause()
    return out, bool(flags & _CUT_SHORT), bool(flags & _BETWEEN_JUMPS)
