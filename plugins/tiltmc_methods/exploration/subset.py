"""Subset simulation (Au and Beck 2001): raise a level of the score until the particles above it pay."""

import attrs
import numpy as np

from tiltmc import Array, Oracle
from tiltmc_methods.exploration.moves import MoveSizes, Particles, kinds_of_move, move, resampled
from tiltmc_methods.exploration.population import Population

_FEWEST = 24  # about five particles then pass each level
_MOST_LEVELS = 800  # reaches far under the least float
_MOST_NUMBERS = 2**28  # a few seconds of moves
_WINDOW = 5  # levels over which a rise is judged, as one may be unlucky
_LEVELS_IN_BUDGET = 14  # reach 1e-10


@attrs.frozen(eq=False)
class SubsetLevels:
    """The levels, the size of a move that suits each, and the paying particles at the top, if any."""

    levels: list[float]
    steps: list[MoveSizes]
    population: Population
    log_probability: float


def _next_level(scores: Array, share: float) -> float:
    """Return a level that about `share` of the scores pass, and at least one if they are not all equal."""
    ranked = np.sort(scores)
    level = ranked[int((1 - share) * len(ranked)) - 1]
    if level == ranked[-1]:
        level = ranked[ranked < level].max(initial=np.nextafter(ranked[0], -np.inf))
    return float(level)


def _stalled(levels: list[float]) -> bool:
    """Whether the levels have all but stopped, short of 0 where the payoff starts."""
    if len(levels) <= 2 * _WINDOW:
        return False
    before, latest = np.diff(levels[-2 * _WINDOW - 1 :: _WINDOW])
    return bool(latest <= before and latest <= 1e-7 * abs(levels[-1]))


def affordable(oracle: Oracle, wanted: int, parts: float) -> int:
    """Return `wanted`, or fewer if the tuning budget would not last for `parts` such batches."""
    return int(min(wanted, max(oracle.evaluations_left / parts, _FEWEST)))


def subset_simulation(oracle: Oracle, particles: Particles, share: float, moves: int) -> SubsetLevels:
    """Climb from standard normal `particles`, keeping `share` of them at each level."""
    rng = oracle.generator()
    levels: list[float] = []
    steps: list[MoveSizes] = []
    log_probability, step = 0.0, MoveSizes()
    most = min(_MOST_LEVELS, max(_MOST_NUMBERS // (moves * particles.points.size), 30))
    while np.count_nonzero(particles.values) < share * len(particles) and len(levels) < most:
        level = _next_level(particles.scores, share)
        count = affordable(oracle, len(particles), _LEVELS_IN_BUDGET * moves)
        flat = not levels and np.ptp(particles.scores) == 0
        if flat or _stalled(levels) or 4 * count * moves > oracle.evaluations_left:
            break
        survivors = np.flatnonzero(particles.scores > level)
        log_probability += np.log(len(survivors) / len(particles))
        particles = particles.take(resampled(survivors, count, rng))
        for kind in kinds_of_move(moves, particles.points.shape[1]):
            step = step.tuned(kind, move(particles, level, kind, step, oracle.evaluate, rng))
        levels.append(level)
        steps.append(step)
    population = Population.of(particles.points, particles.values, log_probability, independent=not levels)
    return SubsetLevels(levels, steps, population, log_probability)
