"""Multiply a chain's transition probabilities or rates (Nobile, lecture 6). No possible move is ever ruled out."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from tiltmc import (
    Array,
    Constants,
    Formula,
    JobError,
    Matrix,
    Points,
    Run,
    RunError,
    SparseMatrix,
    Trait,
    Vector,
    Walk,
    component,
    key,
    supports,
)
from tiltmc_methods.measures.local import Given, Local
from tiltmc_methods.measures.move_groups import listed_groups, network_bins
from tiltmc_methods.measures.placing import AbstractLocal, visited_states
from tiltmc_processes import (
    OWN_KERNEL,
    Cells,
    Ledger,
    ListedChain,
    LogDensity,
    Moves,
    Sample,
    Start,
    Texts,
    Tilt,
    Transitions,
    checked_rows,
    checked_start,
    present,
    stacked,
)


def _source(cells: Cells, groups: Any, table: Array, points: Points, ledger: Ledger | None) -> Moves:
    return Moves(points, Tilt(table, groups, cells), ledger=ledger)


def _alternative(formula: Formula, walk: Walk, own: Array) -> Array:
    rates = np.where(own > 0, formula(walk.variable, len(walk)), 0.0)
    if (wrong := (own > 0) & ~((rates > 0) & (rates < np.inf))).any():
        at, path, state = walk.model.described(walk, wrong)
        raise RunError(
            f"`rates[{at}]` is {rates[at, path]:g} at {state}, where reactions[{at}] can fire; it must be above 0"
        )
    return rates


@component
class AbstractRates(AbstractLocal):
    start: Start | None = key("Another initial law, for a chain whose states are listed.", default=None)
    groups: Vector | None = key("The column of `table` for each move, as a result gives it.", default=None, least=0)
    kinds: Matrix | None = key("Which columns are neighbours, as a result gives it.", default=None, least=0)

    def _listed(self, model: Any, given: Any, name: str) -> Given:
        """Return the law with the user's own matrix and start, where they allow all that the model's do."""
        if not supports(model, ListedChain):
            raise JobError("needs a chain whose states are listed", name if given is not None else "start")
        own, size = model.rows.tocoo(), model.rows.shape[0]
        other = model.rows if given is None else checked_rows(given, name, generator=model.continuous)
        if other.shape != own.shape:
            raise JobError(f"expected {size} rows of {size}, got shape {other.shape}", name)
        rates = np.asarray(other[own.row, own.col]).ravel()
        if not rates.all():
            raise JobError(
                f"forbids the move from {own.row[rates.argmin()]} to {own.col[rates.argmin()]}, which the model allows",
                name,
            )
        start = (model.initial if self.start is None else checked_start(self.start, size, model.states))[model.starts]
        if not start.all():
            raise JobError(f"forbids the start in {model.starts[start.argmin()]}, which the model allows", "start")
        logs = np.log(np.append(rates / own.data, start / model.initial[model.starts]))
        return Given(partial(Moves, tilt=Tilt(logs, np.arange(len(logs)))))

    def local(self, model: Any) -> Local:
        cells, moves = self.cells(model), model.noise.moves
        usual = np.zeros(moves) if supports(model, ListedChain) else np.arange(moves)
        groups = np.asarray(usual if self.groups is None else self.groups).astype(np.intp)
        kinds = np.asarray([np.arange(groups.max() + 1)] if self.kinds is None else self.kinds).astype(np.intp)
        if len(groups) != moves or groups.max() >= kinds.shape[1]:
            raise JobError(f"must name a column of `kinds` for each of the chain's {moves} moves", "groups")
        return Local(partial(_source, cells, groups), cells, list(kinds), counted=True)

    def binned(self, run: Run) -> dict[str, Any]:
        if supports(run.problem.model, ListedChain):
            return listed_groups(run.problem)
        return {"bins": network_bins(run.problem, visited_states(run))}


@component
class ChainTransitions(AbstractRates):
    """Other transition probabilities and another initial law: the user's own, or tuned by state and time."""

    matrix: SparseMatrix | None = key("The transition matrix to draw from.", default=None)
    sample: Sample | None = key("For `transition-chain`, the kernel to draw from, as in the model.", default=None)
    log_density: LogDensity | None = key("The log density of that kernel.", default=None)

    @property
    def needs(self) -> tuple[str, ...]:
        return (Trait.DISCRETE_CHAIN if self.sample is None else OWN_KERNEL,)

    @property
    def is_given(self) -> bool:
        return any(given is not None for given in (self.matrix, self.start, self.sample, self.log_density))

    def given(self, model: Any) -> Given:
        if self.sample is None and self.log_density is None:
            return self._listed(model, self.matrix, "matrix")
        if not (self.sample and self.log_density) or self.matrix is not None:
            raise JobError("goes with `log_density`, and with no `matrix`", "sample")
        return Given(partial(Transitions, proposal=self))


@component
class CtmcRates(AbstractRates):
    """Other rates for a chain in continuous time: the user's own, or tuned by state and time."""

    generator: SparseMatrix | None = key("For `ctmc`, the generator to draw from.", default=None)
    rates: Texts | None = key("For `reaction-network`, each reaction's propensity, as an expression.", default=None)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    needs: ClassVar = (Trait.CONTINUOUS_CHAIN,)

    @property
    def is_given(self) -> bool:
        return any(given is not None for given in (self.generator, self.start, self.rates))

    def given(self, model: Any) -> Given:
        if self.rates is None:
            return self._listed(model, self.generator, "generator")
        if supports(model, ListedChain) or self.generator is not None or self.start is not None:
            raise JobError("is for a `reaction-network`, and goes with no `generator` or `start`", "rates")
        constants = {**model.scheme.constants, **model.layout.constants, **(self.constants or {})}
        formula = stacked(self.rates, present(model.layout, time=False), constants, "rates")
        if formula.shape != (model.noise.moves,):
            raise JobError(f"must have an entry for each of the {model.noise.moves} reactions", "rates")
        try:
            _alternative(formula, walk := model.at_start(), model.options(walk)[0])
        except RunError as error:
            raise JobError(str(error), "rates") from None
        return Given(partial(Moves, alternative=partial(_alternative, formula)))
