"""What the chains share: a step from rates, and the way to the compiled loop."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import CUT_SHORT, Array, Assembly, Layout, Paths, Points, Trait, Walk, compiled, keep_time, note, supports
from tiltmc_processes.chains.noise import MoveNoise, Moves, Step, Tilt
from tiltmc_processes.chains.totals import listed_total
from tiltmc_processes.payoffs.rule import DEAD_END, Rule
from tiltmc_processes.watchers import ChainWatcher, no_loop


class AbstractChain(ABC):
    continuous: ClassVar[bool] = True

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abstractmethod
    def noise(self) -> MoveNoise: ...

    @property
    @abstractmethod
    def start_states(self) -> Array:
        """The states in which a path may start, `(m, starts)`."""

    @property
    @abstractmethod
    def start_chances(self) -> Array: ...

    @property
    @abstractmethod
    def changes(self) -> Array:
        """What each move adds to the state, `(m, moves)`."""

    @abstractmethod
    def begin(self, noise: Moves) -> Array: ...

    @abstractmethod
    def options(self, walk: Walk) -> tuple[Array, Any]:
        """Return the rates of the moves from each state, `(k, n)`, and the moves' numbers."""

    @abstractmethod
    def moved(self, walk: Walk, moves: Any, moving: Any) -> Array:
        """Return the states after these moves."""

    @abstractmethod
    def course(self, assembly: Assembly) -> dict[str, Any]:
        """Describe the moves to the compiled loop."""

    def further(self, assembly: Assembly) -> dict[str, Any]:
        """Describe to the compiled loop what else happens in a step, once the assembly is complete."""
        return {}

    @property
    def spare_variables(self) -> tuple[str, ...]:
        """The names that the loop's program may read beyond `t` and the state."""
        return ()

    @property
    def timed(self) -> bool:
        """Whether its law changes with the time."""
        return False

    def next_pause(self, t: Any) -> Any:
        """Return the time at which a path must next stop waiting."""
        return np.inf if self.layout.horizon is None else self.layout.horizon

    def completed(self, walk: Walk, noise: Moves, step: Step, rates: Array, moves: Any, later: Any) -> Array:
        """Return the states at the end of a step, whose time is `later`."""
        noise.follow(walk, step.chosen, step.moving)
        return self.moved(walk, np.broadcast_to(moves, rates.shape)[step.chosen, np.arange(len(walk))], step.moving)

    def sojourns(self, states: Array) -> Array:
        """Return the mean time for which a path stays in each of some states, or 0 if it cannot move."""
        totals = self.options(Walk(self, None, states, np.arange(states.shape[1])))[0].sum(axis=0)
        return (totals > 0) / np.where(totals > 0, totals, 1)

    def onward(self, states: Array, points: Points) -> Moves:
        """Return the noise of untilted paths that go on from some states."""
        return Moves(points, origin=states)

    def listed_total(self, rule: Rule) -> tuple[float, bool]:
        return listed_total(self, rule)

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.ENDING,) if self.layout.horizon is None else ()

    @property
    def moving_between_jumps(self) -> tuple[str, ...]:
        return ("t",) if self.continuous else ()

    def between(self, walk: Walk, share: Any) -> Any:
        """Return the states when a share of the last holding time had passed."""
        return walk.previous

    def _noise(self, moves: int, choices: int) -> MoveNoise:
        """With no time to move in, a chain that has one start is not random."""
        random = self.layout.horizon != 0 or len(self.start_chances) > 1
        return MoveNoise(moves, choices, self.continuous, dim=int(random))

    def _timed(self, watcher: Any) -> bool:
        needed = not supports(watcher, ChainWatcher) or watcher.timed or watcher.clocked
        return self.continuous and (self.layout.horizon is not None or needed or self.timed)

    def _pauses(self, watcher: Any) -> bool:
        """Whether a path may be looked at between jumps, which no condition on the time must notice."""
        untimed = not watcher or (supports(watcher, ChainWatcher) and not watcher.timed)
        return self.continuous and bool(self.layout.horizon) and untimed

    def advance(self, walk: Walk, noise: Moves) -> None:
        rates, moves = self.options(walk)
        horizon = np.inf if self.layout.horizon is None else self.layout.horizon
        # The rates may change at the edge of a bin of time, where the holding time then starts afresh.
        limit = np.minimum(
            noise.next_edge(walk.t, horizon) if self._pauses(walk.watcher) else horizon, self.next_pause(walk.t)
        )
        step = noise.candidate(walk, rates, moves, limit - walk.t if self._timed(walk.watcher) else None)
        endless = np.isinf(limit)
        later = np.where(step.moving | endless, walk.t + step.held, limit) if self.continuous else walk.t + 1
        state, lost = self.completed(walk, noise, step, rates, moves, later), ~step.moving & endless
        if np.isfinite(horizon) or not supports(watcher := walk.watcher, ChainWatcher):
            walk.move(state, later)
            walk.end(lost if np.isinf(horizon) else later >= horizon)
            return
        if watcher.timed:  # a path that can no longer move waits for a condition to hold
            stuck = lost | (endless & (state == walk.state).all(axis=0) & (np.count_nonzero(rates, axis=0) == 1))
            if len(rows := np.flatnonzero(stuck)):
                t = np.broadcast_to(walk.t, len(walk))[rows]
                times = watcher.settling_time(Walk(self, None, state[:, rows], walk.rows[rows], t))
                later, lost[rows] = np.array(np.broadcast_to(later, len(walk))), np.isnan(times)
                later[rows] = np.fmax(times if self.continuous else np.ceil(times), later[rows])
        walk.move(state, later)
        watcher.abandon(walk, lost)

    def shortcut(self, watcher: Any, noise: Moves) -> Paths | None:
        """Run the compiled loop, if there is one and it can. On any fault the walk runs instead, and names it."""
        loop, rule, layout = compiled("chain-events", no_loop), watcher or Rule(passive=True), self.layout
        if loop is no_loop or noise.alternative or noise.balanced or not supports(rule, ChainWatcher):
            return None
        # Only the walk looks between jumps, and after the last.
        if rule.timed and not rule.passive and (self.continuous or layout.horizon is None):
            return None
        x = 1 + np.arange(int(np.prod(layout.shape))).reshape(layout.shape)
        spare = {name: x.size + 1 + at for at, name in enumerate(self.spare_variables)}
        assembly = Assembly({"t": 0, "x": x} | spare | {name: x[part] for name, part in layout.names.items()})
        try:
            course, places = self.course(assembly), rule.assemble(assembly)
            course |= {"back": rule.back and rule.back.assemble(assembly)[0]}
            course |= self.further(assembly)
        except OverflowError:
            return None
        tilt = noise.tilt or Tilt(np.zeros(1), np.zeros(self.noise.moves, np.intp))
        trial = attrs.evolve(noise, log_weights=noise.log_weights.copy(), ledger=None)
        starts = self.begin(trial)
        outcome = loop(
            **course,
            assembly=assembly,
            starts=starts,
            guide=noise.guide,
            first_places=trial.places,
            places=places,
            rule=rule,
            tilt=tilt,
            key=noise.key,
            horizon=np.inf if layout.horizon is None else layout.horizon,
            clock=("paused" if self._pauses(watcher) else "drawn" if self._timed(rule) else "mean")
            if self.continuous
            else "steps",
            record=noise.ledger is not None,
            pause=keep_time,
        )
        if outcome is None:
            return None
        self.begin(noise)
        noise.log_weights += outcome.log_weights
        noise.scores = outcome.scores
        if noise.ledger:
            noise.ledger.add_sums(*outcome.entries)
        if outcome.cut_short or (outcome.abandoned and places[-1] is not None):
            note(CUT_SHORT)
        elif outcome.abandoned:
            note(DEAD_END)
        final = outcome.states.T if layout.shape else outcome.states[0]
        return Paths(layout, final, memory={"value": outcome.values, "best": outcome.best})
