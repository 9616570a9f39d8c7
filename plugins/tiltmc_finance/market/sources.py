"""The sources of an asset model's jumps: one for each asset, and then one that is common to all."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, JobError, Notice, NumberOrVector, component, key

_MOST_JUMPS = 1e6

INTENSITY = "The mean number of jumps in a year."
OWN = "Each asset's own jumps. Each key is a number, or a list with an entry for each asset."
COMMON = "Jumps that move all assets at once, and by one size."


@component
class NormalJumps:
    intensity: NumberOrVector = key(INTENSITY, least=0)
    mean: NumberOrVector = key("The mean of a jump of the log price.")
    sd: NumberOrVector = key("Its standard deviation.", least=0)


@attrs.frozen(eq=False)
class Sources:
    own: Any
    common: Any
    assets: int

    @staticmethod
    def asset_keys(own: Any) -> dict[str, Any]:
        return {f"jumps.{name}": value for name, value in attrs.asdict(own).items()} if own else {}

    def __attrs_post_init__(self) -> None:
        if not self.own and not self.common:
            raise JobError("missing; give `jumps`, `common_jumps` or both", "jumps")
        for name, value in attrs.asdict(self.common).items() if self.common else ():
            if np.ndim(value):
                raise JobError("must be one number, as all assets share these jumps", f"common_jumps.{name}")

    def __getitem__(self, name: str) -> Array:
        """Return a key's value for each source."""
        parts = (self.own, self.assets), (self.common, 1)
        return np.concatenate([np.broadcast_to(getattr(part, name), size) for part, size in parts if part])

    def means(self, rates: Array, lengths: Array) -> Array:
        """Return the mean count of each source's jumps in each time step."""
        if rates.sum() * lengths.sum() > _MOST_JUMPS:
            raise JobError(f"a path may have at most {_MOST_JUMPS:,.0f} jumps on average", "jumps.intensity")
        return np.outer(lengths, rates)

    def felt(self, amounts: Array) -> Array:
        """Turn `(..., sources, n)` amounts into what each asset feels of them, `(..., assets or 1, n)`."""
        return amounts[..., :-1, :] + amounts[..., -1:, :] if self.own and self.common else amounts


def infinite_variance(why: str) -> Iterator[Notice]:
    yield Notice(
        "infinite-variance",
        f"The prices have no finite variance, as {why}. Errors of a payoff that grows with them may be "
        "understated; price the put, and use parity.",
    )
