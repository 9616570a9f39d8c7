"""Weighted samples from the law that a run ended with."""

from typing import NamedTuple

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import RunError
from tiltmc._base.random import Points, Stream
from tiltmc._protocols.problem import Integrand

_NUMBERS_AT_ONCE = 2**20


class Samples(NamedTuple):
    """Final states `x`, a row for each sample, with their payoffs.

    `mean(values * weights)` estimates the payoff's mean, which is the result's value unless that is a quantile.
    """

    x: Array
    values: Array
    weights: Array


@attrs.frozen(eq=False)
class Source:
    """It may hold the user's functions, and so is left behind when a result is pickled."""

    law: Integrand | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Source, ()

    def draw(self, count: int, stream: Stream) -> Samples:
        if self.law is None:
            raise RunError(
                "this result holds no law to draw from. It was loaded from a file, its evaluations are costly, or its "
                "estimator has no one law; "
                "run the job with `auto` or `two-stage`, and with `steps` if the model takes them."
            )
        size, parts = self.law.size, []
        length = max(_NUMBERS_AT_ONCE // max(size.dim, size.width, 1), 1)
        for at in range(0, count, length):
            rows, own = min(length, count - at), stream.child(at)
            terms = self.law(Points(own.child("uniforms").uniforms(rows, size.dim), own))
            parts.append(
                (terms.states, terms.values, np.ones(rows) if terms.log_weights is None else np.exp(terms.log_weights))
            )
        return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))
