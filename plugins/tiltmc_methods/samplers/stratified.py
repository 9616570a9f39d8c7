import numpy as np

from tiltmc import Array, Replicates, Stream, component, key


@component
class Stratified:
    """Groups with one point in each stratum of the first coordinate, which lies along the shift.

    For the error, a group is one sample.
    """

    strata: int = key("The number of equally likely strata.", default=100, least=2, most=10_000)

    @property
    def replicates(self) -> Replicates:
        return Replicates(self.strata)

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        uniforms = stream.child(start).uniforms(count, dim)
        stratified = (np.arange(count) % self.strata + uniforms[:, 0]) / self.strata
        uniforms[:, 0] = np.minimum(stratified, 1 - 2.0**-53)
        return uniforms
