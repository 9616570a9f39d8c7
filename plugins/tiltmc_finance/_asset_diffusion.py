"""What the asset models with a time grid share."""

from functools import cached_property

from tiltmc import Array, Trait, component
from tiltmc_finance._market import AbstractMarket
from tiltmc_processes import AbstractDiffusion


@component
class AbstractAssetDiffusion(AbstractDiffusion, AbstractMarket):
    """The base of an asset model with the common market keys, which writes only `motions` and `step`."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self.clock

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.ASSETS, *super().offers)

    @property
    def ends(self) -> Array:
        return self.grid

    @cached_property
    def initial(self) -> Array:
        return self.column(self.spot)[:, 0]
