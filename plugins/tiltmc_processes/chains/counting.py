"""How any network of counts moves.

A rate that varies in time is thinned (Lewis and Shedler 1979): candidates come at its upper bound, and each is kept
with the chance of the rate over that bound. A tilt acts on the candidates, so its weights need no integral of a rate.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Assembly, Formula, JobError, Layout, Paths, Points, Problem, RunError, Walk, suggest
from tiltmc_processes.chains.events import in_words
from tiltmc_processes.chains.jumping import AbstractChain
from tiltmc_processes.chains.noise import MoveNoise, Moves, Step
from tiltmc_processes.chains.scheme import UNTIL, Scheme
from tiltmc_processes.chains.slopes import slopes_of
from tiltmc_processes.hashing import hashed_uniforms


class AbstractNetwork(AbstractChain):
    @property
    @abstractmethod
    def scheme(self) -> Scheme: ...

    @property
    def layout(self) -> Layout:
        return self.scheme.layout

    @cached_property
    def noise(self) -> MoveNoise:
        return self._noise(len(self.scheme.labels), len(self.scheme.labels))

    @property
    def changes(self) -> Array:
        return self.scheme.changes

    @property
    def rates(self) -> Formula:
        return self.scheme.rates

    @property
    def timed(self) -> bool:
        return self.scheme.timed

    @property
    def start_states(self) -> Array:
        return self.scheme.start[:, None]

    @property
    def start_chances(self) -> Array:
        return np.ones(1)

    @property
    def unchanging(self) -> dict[str, float]:
        scheme, changed = self.scheme, np.count_nonzero(self.changes, axis=1)
        written = {at for targets in (scheme.events.targets if scheme.events else ()) for at in targets}
        return {name: scheme.start[at] for at, name in enumerate(scheme.names) if not (changed[at] or at in written)}

    def at_start(self) -> Walk:
        return Walk(self, None, self.start_states, np.arange(1))

    def described(self, walk: Walk, wrong: Any) -> tuple[int, int, str]:
        """Return the first reaction and path marked in `(reactions, n)`, and that path's state in words."""
        reaction, path = np.unravel_index(wrong.argmax(), wrong.shape)
        return int(reaction), int(path), in_words(self.scheme.names, walk.x[:, path])

    def begin(self, noise: Moves) -> Array:
        if self.scheme.slopes:
            noise.scores = np.zeros((2, self.scheme.slopes.size, len(noise)))
        return np.repeat(self.start_states, len(noise), axis=1) if noise.origin is None else noise.origin

    def next_pause(self, t: Any) -> Any:
        return self.scheme.ends[self.scheme.window(t)]

    def options(self, walk: Walk) -> tuple[Array, Any]:
        scheme = self.scheme
        given = (scheme.bounds[1], walk.t, self.next_pause(walk.t)) if scheme.varying else (scheme.rates,)
        rates = scheme.checked(given[0], walk.state, *given[1:])
        return rates, np.arange(len(rates))[:, None]

    def moved(self, walk: Walk, moves: Any, moving: Any) -> Array:
        state = walk.state + self.changes[:, moves] * moving
        if state.min() < 0:
            species, path, counts = self.described(walk, state < 0)
            name = self.scheme.names[species]
            raise RunError(
                f"{self.scheme.labels[moves[path]]} took {name} below 0, from {counts}. Its rate must be 0 there: "
                f"multiply it by ({name} >= {-self.changes[species, moves[path]]:.0f})."
            )
        return state

    def _score(self, walk: Walk, noise: Moves, step: Step, rates: Array, later: Any) -> None:
        """A path's log likelihood is the sum of the logs of its moves' rates, less the integral of the total rate."""
        scheme, slopes = self.scheme, self.scheme.slopes
        assert slopes
        assert noise.scores is not None
        at_move = during = scheme.slopes_at(walk.state, later)
        if scheme.varying:  # the integrand at one random moment has the integral as its mean
            during = scheme.slopes_at(walk.state, later - step.held * hashed_uniforms(~noise.key, walk, 2 * walk.step))
        made, by_key = step.moving & (slopes.moves[:, None] == step.chosen), np.eye(slopes.size)[:, slopes.keys]
        noise.scores[0][:, walk.rows] += by_key @ (
            np.where(made, at_move / rates[slopes.moves], 0) - during * step.held
        )
        if "rate" in walk.memory and not self._timed(walk.watcher):  # a mean holding time moves with the rates
            noise.scores[1][:, walk.rows] -= by_key @ during * walk.memory["rate"] * step.held**2

    def completed(self, walk: Walk, noise: Moves, step: Step, rates: Array, moves: Any, later: Any) -> Array:
        scheme, each = self.scheme, np.arange(len(walk))
        window = scheme.window(walk.t)
        due = np.where(~step.moving & (later >= scheme.ends[window]), scheme.due[1][window], -1)
        if scheme.varying:
            bounds, rates = rates, scheme.checked(scheme.rates, walk.state, later)
            kept = step.share * bounds[step.chosen, each] < rates[step.chosen, each]
            step = step._replace(moving=step.moving & kept)
        if scheme.slopes:
            self._score(walk, noise, step, rates, later)
        state = super().completed(walk, noise, step, rates, moves, later)
        if (events := scheme.events) and (events.watching or (due >= 0).any()):
            sets = np.pad(scheme.due[0], ((0, 0), (0, 1)))
            state = events.settled(events.holding(walk.state), state, later, sets[:, due])
            noise.follow(walk, np.where(due >= 0, len(rates) + due, 0), due >= 0)
        return state

    def course(self, assembly: Assembly) -> dict[str, Any]:
        scheme = self.scheme
        rates = (scheme.bounds[1] if scheme.varying else scheme.rates).assemble(assembly)[0]
        return {"rates": rates, "changes": self.changes.T}

    def further(self, assembly: Assembly) -> dict[str, Any]:
        scheme, registers = self.scheme, assembly.registers
        x, events = 1 + np.arange(len(scheme.names)), scheme.events

        def section(*formulas: Formula) -> tuple[Assembly, Any]:
            """Each section runs at a moment of its own, so it must share no result with another."""
            own = Assembly({"t": 0, "x": x, "taken": len(registers) - 1} | dict(zip(scheme.names, x, strict=True)))
            places = [one.assemble(own)[0] for one in formulas]
            registers.extend(own.registers[len(registers) :])
            return own, np.concatenate([[], *places])

        sections = {
            "rates": section(*[scheme.rates] * scheme.varying),
            "slopes": section(*[scheme.slopes.formula] if scheme.slopes else ()),
            "triggers": section(*[events.triggers] if events else ()),
            "actions": section(*events.actions if events else ()),
        }
        return {"scheme": scheme, "sections": sections}

    @property
    def spare_variables(self) -> tuple[str, ...]:
        return (UNTIL,)

    def _with(self, **changes: Any) -> "Derived":
        return Derived(attrs.evolve(self.scheme, **changes))

    def until(self, time: float) -> "Derived":
        return self._with(horizon=time)

    def renewed(self, state: Array | None = None) -> "Derived":
        return self._with() if state is None else self._with(start=state)

    def state_of(self, given: Any) -> Array:
        names = self.scheme.names
        if not isinstance(given, Mapping):
            raise JobError(f"must be a table of counts, such as {{{names[0]} = 0}}")
        for name, count in given.items():
            if name not in names or not 0 <= count < 2**53:
                raise JobError(f"must be a species, with a count from 0. {suggest(name, names)}", name)
        return np.array([given.get(name, count) for name, count in zip(names, self.scheme.start, strict=True)], float)

    def shown(self, state: Array) -> dict[str, int]:
        return {name: int(count) for name, count in zip(self.scheme.names, state, strict=True)}

    def condition_at(self, state: Array) -> str:
        return " and ".join(f"{name} == {count}" for name, count in self.shown(state).items())

    def differentiated(self, payoff: object, neighbours: Sequence[tuple[Any, Any, float]]) -> "Derived":
        schemes = [(down.scheme, up.scheme, step) for down, up, step in neighbours]
        return self._with(slopes=slopes_of(self.scheme, payoff, schemes))

    def scores(self, noise: Any) -> Array | None:
        return noise.scores

    @cached_property
    def _legs(self) -> dict[tuple[float, float], "Derived"]:
        return {}

    def snapshots(self, times: Array, points: Points) -> Iterator[Paths]:
        states, today = np.repeat(self.start_states, len(points), axis=1), 0.0
        for at, time in enumerate(times.tolist()):
            if (leg := self._legs.get((today, time))) is None:
                leg = self._legs[today, time] = self._with(today=today, horizon=time)
            if time > today:
                noise = Moves(Points(points.uniforms, points.stream.child(at)), origin=states)
                states, today = Problem(leg, None).paths(noise).x.T, time
            yield Paths(leg.layout, states.T)


@attrs.frozen(eq=False, slots=False)
class Derived(AbstractNetwork):
    """A job's network with another start or horizon, or with the derivatives of its rates."""

    _scheme: Scheme

    @property
    def scheme(self) -> Scheme:
        return self._scheme
