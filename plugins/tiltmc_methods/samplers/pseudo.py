from typing import ClassVar

from tiltmc import Array, Replicates, Stream, Trait, component


@component
class Pseudo:
    """Independent pseudo-random points."""

    offers: ClassVar = (Trait.INDEPENDENT,)
    replicates: ClassVar = Replicates()

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        return stream.child(start).uniforms(count, dim)
