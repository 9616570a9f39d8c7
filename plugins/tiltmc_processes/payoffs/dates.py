"""A payoff that looks at the dates of a model that was given none answers another question than was meant."""

from collections.abc import Iterator
from typing import Protocol

from tiltmc import Notice, supports
from tiltmc_processes.diffusions.bridges import DiffusionModel


class UndatedModel(Protocol):
    """A model that tells whether its job left `dates` out."""

    @property
    def undated(self) -> bool: ...


def undated(model: object, what: str, other_way: str = "") -> Iterator[Notice]:
    """Yield a notice if the job gave no `dates`. `what` is the part of the payoff that looks at them."""
    if supports(model, UndatedModel) and model.undated:
        steps = " `steps` only refines the simulation, and adds no dates." * supports(model, DiffusionModel)
        yield Notice(
            "no-dates",
            f"The model has no `dates`, so {what} sees only the start and the maturity. Set `model.dates`, such as "
            f"252 for daily prices in a year{other_way}.{steps} If that is meant, write `dates = 1`.",
        )
