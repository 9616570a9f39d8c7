from collections.abc import Mapping, Sequence
from functools import cached_property
from keyword import iskeyword
from typing import Any

import numpy as np

from tiltmc import Array, Assembly, Constants, Formula, JobError, Layout, RunError, Walk, component, key, suggest
from tiltmc_processes.chains.jumping import AbstractChain
from tiltmc_processes.chains.noise import MoveNoise, Moves
from tiltmc_processes.formulas import Text, present, scalar, stacked


@component
class Reaction:
    """One kind of event."""

    change: Mapping[str, int] = key("What it adds to each species' count.")
    rate: Text = key("Its whole propensity: an expression of the counts.")


@component
class ReactionNetwork(AbstractChain):
    """Counts that change at rates which depend on them: reactions, queues, or parts that fail and are repaired."""

    species: Mapping[str, int] = key("Each name, with its count at the start. `x` holds them in this order.")
    reactions: Sequence[Reaction] = key("The events.")
    horizon: float | None = key("When it ends. If absent, it runs until the payoff stops it.", default=None, least=0)
    constants: Constants | None = key("Named numbers, vectors and matrices, for the rates.", default=None)

    def __attrs_post_init__(self) -> None:
        for name, given in (("species", self.species), ("reactions", self.reactions)):
            if not given:
                raise JobError("must not be empty", name)
        for name, count in self.species.items():
            if not name.isidentifier() or iskeyword(name) or name in ("x", "t", "path"):
                raise JobError("must be a word that an expression can use, other than x, t and path", f"species.{name}")
            if not 0 <= count < 2**53:
                raise JobError(f"must be a count of 0 or more, got {count}", f"species.{name}")
        for at, reaction in enumerate(self.reactions):
            for name in reaction.change.keys() - self.species.keys():
                raise JobError(f"unknown species. {suggest(name, self.species)}", f"reactions[{at}].change.{name}")
            scalar(reaction.rate, present(self.layout, time=False), self.constants, f"reactions[{at}].rate")
        try:
            self.options(self.at_start())
        except RunError as error:
            raise JobError(str(error), "reactions") from None

    @cached_property
    def layout(self) -> Layout:
        names = {name: at for at, name in enumerate(self.species)}
        return Layout((len(names),), names, np.array(list(self.species.values()), float), self.horizon)

    @cached_property
    def noise(self) -> MoveNoise:
        return self._noise(len(self.reactions), len(self.reactions))

    @cached_property
    def changes(self) -> Array:
        return np.array([[reaction.change.get(name, 0) for reaction in self.reactions] for name in self.species], float)

    @cached_property
    def rates(self) -> Formula:
        texts = [reaction.rate for reaction in self.reactions]
        return stacked(texts, present(self.layout, time=False), self.constants, "reactions")

    @property
    def start_states(self) -> Array:
        return np.asarray(self.layout.start)[:, None]

    @property
    def start_chances(self) -> Array:
        return np.ones(1)

    def at_start(self) -> Walk:
        return Walk(self, None, self.start_states, np.arange(1))

    def described(self, walk: Walk, wrong: Any) -> tuple[int, int, str]:
        """Return the first reaction and path marked in `(reactions, n)`, and that path's state in words."""
        reaction, path = np.unravel_index(wrong.argmax(), wrong.shape)
        counts = ", ".join(f"{name} = {count:.0f}" for name, count in zip(self.species, walk.x[:, path], strict=True))
        return int(reaction), int(path), counts

    def begin(self, noise: Moves) -> Array:
        return np.repeat(self.start_states, len(noise), axis=1)

    def options(self, walk: Walk) -> tuple[Array, Any]:
        rates = self.rates(walk.variable, len(walk))
        if not (rates.min() >= 0 and rates.max() < np.inf):
            at, path, state = self.described(walk, ~((rates >= 0) & (rates < np.inf)))
            advice = (
                ". If it is a net rate, split the reaction in two: one for each direction, with its own `change`."
                if rates[at, path] < 0
                else ""
            )
            raise RunError(
                f"reactions[{at}] has the rate {rates[at, path]:g} at {state}; a rate must be 0 or more{advice}"
            )
        return rates, np.arange(len(rates))[:, None]

    def moved(self, walk: Walk, moves: Any, moving: Any) -> Array:
        state = walk.state + self.changes[:, moves] * moving
        if state.min() < 0:
            species, path, counts = self.described(walk, state < 0)
            name = list(self.species)[species]
            raise RunError(
                f"reactions[{moves[path]}] took {name} below 0, from {counts}. Its rate must be 0 there: multiply "
                f"it by ({name} >= {-self.changes[species, moves[path]]:.0f})."
            )
        return state

    def course(self, assembly: Assembly) -> dict[str, Any]:
        return {"rates": self.rates.assemble(assembly)[0], "changes": self.changes.T}
