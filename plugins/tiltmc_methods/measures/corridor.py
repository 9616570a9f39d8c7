"""The measure that a corridor's value function implies, and the grid on which that is solved."""

from typing import Any, ClassVar

import numpy as np

from tiltmc import Array, JobError, Matrix, Problem, Run, Stream, Trait, Vector, component, key, supports
from tiltmc_methods.measures.recursion import Guide
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_processes import CorridorPayoff, Track, has_track, track_of

MOST_STEPS = 512  # the maps of more would take over 50 MB, or have too few nodes

_PATHS, _WIDER = 64, 1.6  # paths that show how far the grid must reach: to about four deviations
_SCAN = np.sinh(np.linspace(-8, 8, 2049))  # in units of that reach: fine near the start, and out to 1,500
_SPACING = 0.8  # of a step's deviation; interpolation then adds less variance than the maps' knots do
_FEWEST_ROWS, _MOST_ROWS = 2**12, 2**17  # nodes times steps: a solve of some 20 ms, and one of a second
_FINER = 8  # columns of the pay for each node, as it may jump
_FAR = 1e300  # stands for no bound, in a job's finite numbers

_latest: list[tuple[object, bytes, Guide]] = []  # `auto` asks for one family several times, and it is slow to solve


@np.errstate(all="ignore")
def _usual(track: Track) -> tuple[Array, Array]:
    """Return the states that widened paths visit, and what a unit normal then adds to the start, and to twice that."""
    rng, states, starts = Stream(0).generator(), [np.full(_PATHS, track.start)], track.start * np.array([1, 1, 2, 2])
    rises = []
    for move in track.moves:
        moved = move(np.append(states[-1], starts), np.append(_WIDER * rng.standard_normal(_PATHS), [-0.5, 0.5] * 2))
        states.append(moved[:_PATHS])
        rises.append(moved[_PATHS + 1 :: 2] - moved[_PATHS::2])
    visited = np.concatenate(states)
    return visited[np.isfinite(visited)], np.median(np.abs(rises), axis=0)


@np.errstate(all="ignore")
def keys_for(problem: Problem) -> dict[str, Any] | None:
    """Return the keys of the measure for a problem, if it is one of a corridor."""
    model, payoff = problem.model, problem.payoff
    if not (supports(payoff, CorridorPayoff) and has_track(model) and model.noise.dim <= MOST_STEPS):
        return None
    visited, (rise, doubled) = _usual(track := track_of(model))
    scan = track.start + np.ptp(visited) / 2 * _SCAN
    if not rise > 0 or (corridor := payoff.corridor(model, track.times, scan)) is None:
        return None
    bounds, pays = np.column_stack(corridor[:2]), np.nan_to_num(np.abs(corridor.pays(scan)))
    logarithmic = doubled > 1.5 * rise and min(visited.min(), bounds[np.isfinite(bounds)].min(initial=1)) > 0
    scale, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    low, high = scale(visited.min()), scale(visited.max())
    # The grid must also reach the bounds beyond which a path is paid, and the nearest states that pay.
    aims = [bounds[:, side] for side in (0, 1) if pays[1 + side].any()]
    aims += [scan[row > 0][[np.abs(_SCAN[row > 0]).argmin()]] for row in pays if np.ptp(row)]
    aimed = scale(np.concatenate([*aims, [track.start]]))
    aimed = aimed[np.isfinite(aimed)]
    low, high = min(low, aimed.min() - (high - low) / 4), max(high, aimed.max() + (high - low) / 4)
    steady = np.ptp(pays[1:], axis=1) == 0
    if steady.all():  # nothing matters beyond the bounds
        low = np.fmax(low, scale(min(bounds[:, 0].min(), track.start)))
        high = min(high, scale(max(bounds[:, 1].max(), track.start)))
    wanted = (high - low) / (_SPACING * rise / (track.start if logarithmic else 1))
    nodes = int(
        np.clip(wanted, min(_FEWEST_ROWS / len(bounds), 256), _MOST_ROWS / len(bounds) / (1 if steady.all() else 2))
    )
    table = np.nan_to_num(
        np.abs(corridor.pays(back(np.linspace(low, high, 2 if not np.ptp(pays, axis=1).any() else _FINER * nodes))))
    )
    keys = {"span": [low, high], "nodes": nodes, "logarithmic": bool(logarithmic)}
    return keys | {"bounds": np.clip(bounds, -_FAR, _FAR), "pays": table}


@component
class CorridorTilt:
    """Draw each step's normal in proportion to the value after it, solved on a grid of a state that is one number.

    The keys but `defence` describe the payoff, and are always filled in from the job's own.
    """

    defence: float = key(
        "The mean number of a path's steps that are left untilted. It adds about as much to the relative variance.",
        default=1e-3,
        above=0,
        most=1,
    )
    span: Vector | None = key("The first and the last node of the grid.", default=None)
    nodes: int = key("How many nodes lie evenly over that span.", default=128, least=2, most=_MOST_ROWS)
    logarithmic: bool = key("Whether the grid is one of the logs of the states.", default=False)
    bounds: Matrix | None = key("A row for each step, with the corridor's lower and upper bound.", default=None)
    pays: Matrix | None = key(
        "What a path pays if it stays inside, leaves below, or leaves above: a row for each, over final states that "
        "lie evenly over the span.",
        default=None,
        least=0,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.ON_REQUEST,)

    def check(self, model: Any) -> None:
        if not has_track(model) or model.noise.dim > MOST_STEPS or Trait.REFINABLE in model.noise.offers:
            raise JobError(f"needs a model whose state is one number, with at most {MOST_STEPS} `steps` or `dates`")
        if self.bounds is None:
            return
        if np.shape(self.bounds) != (model.noise.dim, 2) or len(np.asarray(self.bounds)) * self.nodes > _MOST_ROWS:
            raise JobError(f"must have {model.noise.dim} rows of 2, and at most {_MOST_ROWS:,} / `nodes`", "bounds")
        span, pays = np.asarray(self.span), np.asarray(self.pays)
        if span.shape != (2,) or span[0] >= span[1]:
            raise JobError("must be two rising numbers", "span")
        if pays.shape[:1] != (3,) or pays.shape[1] < 2:
            raise JobError("must have 3 rows of 2 or more entries", "pays")

    def placed(self, run: Run) -> dict[str, Any]:
        """Keys that were made for another payoff would all but never draw a part of this one's paths."""
        if run.settings.sensitivities:
            raise JobError(
                "'corridor' suits one model and payoff only, and so no `sensitivities`; leave it out", "measure"
            )
        if (keys := keys_for(run.problem)) is None:
            message = (
                "needs a `hit` whose conditions bound the state, or an option with a barrier on dates; leave it out"
            )
            raise JobError(message, "measure")
        return keys

    def family(self, model: Any) -> Guide | OwnLaw:
        if self.bounds is None:
            return OwnLaw(model.noise)
        (low, high), bounds, pays = np.asarray(self.span).tolist(), np.asarray(self.bounds), np.asarray(self.pays)
        keys = np.concatenate(
            [[low, high, self.nodes, self.logarithmic, self.defence], bounds.ravel(), pays.ravel()]
        ).tobytes()
        for known_model, known_keys, guide in _latest[:1]:
            if known_model is model and known_keys == keys:
                return guide
        guide = Guide(track_of(model), (low, high), self.nodes, self.logarithmic, bounds, pays, self.defence)
        _ = guide.solved
        _latest[:] = [(model, keys, guide)]
        return guide
