"""Give the Brownian motions a drift phi(x, t): dW becomes dW + phi dt, on each path's own state (Girsanov)."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from tiltmc import Array, Constants, JobError, Points, Run, Trait, Walk, component, key
from tiltmc_methods.measures.local import MOST_PARAMETERS, Given, Local
from tiltmc_methods.measures.placing import ONE_BIN, AbstractLocal, score_bins, time_bins, visited_states
from tiltmc_processes import Cells, Coefficient, Function, Increments, Ledger, Texts

_MOST_BINNED = 4
_STATE_BINS = 32
_REACH = 4.0


def _tabled(cells: Cells, motions: int, table: Array, walk: Walk) -> tuple[Array, Any]:
    parameters = np.atleast_1d(cells.of(walk)) * motions + np.arange(motions)[:, None]
    return table[parameters], parameters


def _source(cells: Cells, motions: int, table: Array, points: Points, ledger: Ledger | None) -> Increments:
    return Increments(points, motions, partial(_tabled, cells, motions, table), ledger)


def _written(drift: Coefficient, walk: Walk) -> tuple[Array, None]:
    return np.atleast_2d(drift(walk.x, walk.t)), None


@component
class FeedbackDrift(AbstractLocal):
    """A drift of the Brownian motions that depends on the state and the time."""

    drift: Texts | Function | None = key(
        "The drift of each Brownian motion: an expression of `x` and `t`, a list of them, or a function `f(x, t)`. "
        "If absent, it is tuned.",
        default=None,
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    needs: ClassVar = (Trait.DIFFUSION,)

    @property
    def is_given(self) -> bool:
        return self.drift is not None

    def given(self, model: Any) -> Given:
        drift, motions = Coefficient.of(self.drift, model.layout.start, self.constants, "drift"), model.noise.motions
        if drift.shape not in ((), (motions,)):
            raise JobError(f"has shape {drift.shape}, but the model has {motions} Brownian motions", "drift")
        return Given(partial(Increments, motions=motions, feedback=partial(_written, drift)))

    def local(self, model: Any) -> Local:
        cells, motions = self.cells(model), model.noise.motions
        return Local(partial(_source, cells, motions), cells, [np.arange(motions)], counted=False)

    def binned(self, run: Run) -> dict[str, Any]:
        model, states = run.problem.model, visited_states(run)
        bands = score_bins(run.problem, states, whole=False)
        room = MOST_PARAMETERS / model.noise.motions / bands[2]
        time, rows = time_bins(model, room), np.atleast_2d(states)
        if len(rows) > _MOST_BINNED:
            return {"bins": np.array([bands, time])}
        count = max(
            int(min(room / time[2], _STATE_BINS if bands is ONE_BIN or len(rows) > 1 else 4) ** (1 / len(rows))), 1
        )
        reach = np.maximum(_REACH * rows.std(axis=1), np.abs(rows[:, 0] - rows.mean(axis=1))) + 1e-12
        spans = [[mean - half, 2 * half / count, count] for mean, half in zip(rows.mean(axis=1), reach, strict=True)]
        return {"bins": np.array([bands, time, *spans])}
