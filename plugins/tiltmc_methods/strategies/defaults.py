"""For a sum of defaults that are independent given some factors: find where the factors bring large losses."""

import numpy as np

from tiltmc import Candidate, Points, Run, RunError, Stream, component
from tiltmc_methods.exploration.factors import directions_of
from tiltmc_methods.exploration.summands import may_be_a_sum, terms_at
from tiltmc_methods.exploration.thresholds import defaults_of
from tiltmc_methods.measures.tilted_defaults import DefaultsTilt, TiltedDefaults

_EFFORT = 512  # two evaluations for each name, and the bisections; under that of `sums`, which does worse on defaults
_CHECKS = 256  # samples. Tables that fall short of under one loss in a hundred do little harm
_EXACT, _ROUGH = 0.97, 0.5  # steered shares: the recursion is exact for one factor, and only near its lines for more


def _bounds_the_loss(run: Run, family: DefaultsTilt) -> bool:
    """Steering hardly draws what the tables take for a miss, so no true loss may be greater than theirs."""
    noise = family.draw(family.start, Points(Stream(0).uniforms(_CHECKS, family.dim), Stream(0)))[0]
    sizes = family.portfolio.sizes
    errors = terms_at(run, noise).sum(axis=1) - (sizes @ family.defaults(noise) - family.portfolio.level)
    return bool(np.all(errors < 1e-6 * sizes.mean()))


@component
class Defaults:
    """Draw the factors of a sum of defaults where large losses come from, and tilt the defaults given them."""

    def serves(self, run: Run) -> bool:
        return may_be_a_sum(run)

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        try:
            if not (keys := defaults_of(run)):
                return []
        except RunError:  # the model cannot be asked as far out
            return []
        model, count = run.problem.model, len(keys["factors"])
        if count > 1:
            keys["directions"] = directions_of(TiltedDefaults(**keys).portfolio(model))
        bounded = _bounds_the_loss(run, TiltedDefaults(**keys, steered=0).family(model))
        keys["steered"] = bounded * (_EXACT if count < 2 else _ROUGH)
        how = "each tilted by the loss still needed" if bounded else "tilted exponentially"
        words = f"{len(keys['owners']):,} defaults given {count} factor{'s' * (count != 1)}, {how}"
        return [Candidate(words=words, measure={"type": "tilted-defaults", **keys})]
