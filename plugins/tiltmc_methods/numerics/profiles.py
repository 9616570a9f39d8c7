"""A function that is 0 up to a root and a broken line beyond, with its mean under the normal law for any root."""

from functools import cached_property

import attrs
import numpy as np

from tiltmc import Array

STEP = 1 / 128  # between its knots; the means are then right to 1e-7, nine standard deviations out
FARTHEST_ROOT = 12  # on either side; a tail beyond is under 1e-32


@attrs.frozen(eq=False, slots=False)
class Profile:
    """`heights` are its values at every `STEP` from the root. It stays at the last."""

    heights: Array

    def __call__(self, distances: Array) -> Array:
        places = np.clip(distances / STEP, 0, len(self.heights) - 1)
        knots = np.minimum(places.astype(int), len(self.heights) - 2)
        low = self.heights[knots]
        return (low + (places - knots) * (self.heights[knots + 1] - low)) * (distances > 0)

    @property
    def stretching(self) -> "Profile":
        """The change of the function, to first order, when the distances are multiplied by a number near 1."""
        return Profile(np.arange(len(self.heights)) * np.gradient(self.heights))

    @cached_property
    def _cubics(self) -> Array:
        """The mean between each two tabulated roots. The function is a step plus a ramp at each knot."""
        from scipy.special import ndtr

        places = np.arange(round(2 * FARTHEST_ROOT / STEP) + len(self.heights) + 1) * STEP - FARTHEST_ROOT
        tails, densities = ndtr(-places), np.exp(-places * places / 2) / np.sqrt(2 * np.pi)
        bends = np.diff(self.heights, n=2, prepend=self.heights[0], append=self.heights[-1]) / STEP
        ramps, rises = (np.correlate(part, bends) for part in (densities - places * tails, tails))
        means = ramps + self.heights[0] * tails[: len(ramps)]
        slopes = -STEP * (rises + self.heights[0] * densities[: len(ramps)])
        gaps = np.diff(means)
        return np.stack(
            [slopes[:-1] + slopes[1:] - 2 * gaps, 3 * gaps - 2 * slopes[:-1] - slopes[1:], slopes[:-1], means[:-1]]
        )

    def means(self, roots: Array) -> Array:
        """Return the mean of `self(z - root)` over a standard normal z, for roots within `FARTHEST_ROOT` of 0."""
        places = (roots + FARTHEST_ROOT) / STEP
        knots = places.astype(int)
        third, second, first, constant = self._cubics.take(knots, axis=1)
        places -= knots
        return ((third * places + second) * places + first) * places + constant
