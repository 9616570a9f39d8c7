"""The derivatives of a network's rates in some keys, from the networks a small step to either side."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from tiltmc import Assembly, Formula, JobError
from tiltmc_processes.chains.scheme import Scheme, Slopes
from tiltmc_processes.formulas import joined

_JUMPS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_JUMPS |= {"floor", "ceil", "sign", "remainder", "floor_divide"}

# It is 0 / 0 at a corner, and where the key decides whether the rate is 0.
_SLOPE = (
    "('up' - 'down') / (2 * 'step') + 0 / (('own' != 0 or 'up' == 0 and 'down' == 0) and "
    "abs('up' + 'down' - 2 * 'own') <= 1e-3 * abs('up' - 'down') + 1e-9 * 'own')"
)


class _Comparison:
    """Formulas share the registers of whatever they have in common, so what is new shows what a key has changed."""

    def __init__(self, scheme: Scheme) -> None:
        x = 1 + np.arange(len(scheme.names))
        self.assembly = Assembly({"t": 0, "x": x} | dict(zip(scheme.names, x, strict=True)))

    def differ(self, own: Formula, other: Formula) -> Any:
        return own.assemble(self.assembly)[0] != other.assemble(self.assembly)[0]

    def jumps(self, own: Formula, other: Formula) -> bool:
        own.assemble(self.assembly)
        known = len(self.assembly.instructions)
        other.assemble(self.assembly)
        return any(name in _JUMPS for name, *_ in self.assembly.instructions[known:])


def _refusals(own: Scheme, other: Scheme, words: set[str]) -> Iterator[str]:
    compare = _Comparison(own)
    if own.horizon != other.horizon:
        yield "it sets the horizon"
    if (own.start != other.start).any() or (own.changes != other.changes).any():
        yield "it sets a start, or what a reaction changes"
    if compare.jumps(own.rates, other.rates):
        yield "it sets where a rate jumps"
    if (ours := own.events) and (theirs := other.events):
        formulas = zip((ours.triggers, *ours.actions), (theirs.triggers, *theirs.actions), strict=True)
        if not np.array_equal(own.times, other.times) or any(compare.differ(*pair).any() for pair in formulas):
            yield "it sets an event"
    for name in sorted(words & own.definitions.keys()):
        if compare.differ(own.definitions[name], other.definitions[name]):
            yield f"it changes `{name}`, which the payoff reads"


def slopes_of(own: Scheme, payoff: Any, neighbours: Sequence[tuple[Scheme, Scheme, float]]) -> Slopes:
    keys = attrs.astuple(payoff, recurse=False) if attrs.has(type(payoff)) else ()
    words = set(re.findall(r"\w+", " ".join(text for text in keys if isinstance(text, str))))
    formulas, places = [], []
    for at, (down, up, step) in enumerate(neighbours):
        for why in (why for other in (down, up) for why in _refusals(own, other, words)):
            raise JobError(f"{why}, so a likelihood ratio gives no derivative; use `tiltmc sweep`")
        # A key that changes no rate keeps a row, which is 0.
        for move in np.flatnonzero(_Comparison(own).differ(own.rates, up.rates)).tolist() or [0]:
            rates = {name: one.each_rate[move] for name, one in (("down", down), ("own", own), ("up", up))}
            try:
                formulas.append(Formula(_SLOPE, own.variables, rates | {"step": step}))
            except JobError:
                raise JobError(f"it sets where the rate of {own.labels[move]} is 0; use `tiltmc sweep`") from None
            places.append((at, move))
    return Slopes(joined(formulas, own.variables), *np.array(places).T, len(neighbours))  # type: ignore[call-arg]
