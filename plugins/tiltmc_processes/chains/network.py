"""A network as a job writes it."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import attrs

from tiltmc import Calendar, Constants, JobError, Layout, Notice, Schedule, component, key, suggest
from tiltmc_processes.chains.counting import AbstractNetwork
from tiltmc_processes.chains.events import Happening
from tiltmc_processes.chains.scheme import Flow, Scheme, is_free
from tiltmc_processes.formulas import Text, Texts, scalar

_TERM = re.compile(r"(?:(\d{1,9})\s*\*?\s*)?([^\W\d]\w*)")
_MOST_ORDER = 100  # a factor is written out as a product


def _side(text: str, species: Mapping[str, int]) -> Counter[str]:
    counts = Counter[str]()
    for term in map(str.strip, text.split("+") if text.strip() != "0" else ()):
        if not (found := _TERM.fullmatch(term)) or int(found[1] or 1) == 0:
            raise JobError(f"cannot read '{term[:40]}'. Write terms such as `2 A + B`, and `0` for an empty side")
        if found[2] not in species:
            raise JobError(f"unknown species '{found[2]}'. {suggest(found[2], species)}")
        counts[found[2]] += int(found[1] or 1)
    return counts


@component
class Reaction:
    """One kind of move: an `equation` or a `change`, with `k` or a `rate`."""

    change: Mapping[str, int] | None = key("What it adds to each species' count.", default=None)
    equation: str | None = key("Such as `2 A + B -> C` or `0 <-> A`, in place of `change`.", default=None)
    rate: Texts | None = key(
        "Its whole propensity: an expression of the counts, and of `t` if there is a horizon. `<->` takes two.",
        default=None,
    )
    k: Texts | None = key(
        "An `equation`'s rate constant, which may use constants and `t`. `<->` takes `[forward, back]`.", default=None
    )

    def __attrs_post_init__(self) -> None:
        if self.change is not None and self.equation is not None:
            raise JobError("give either `change` or `equation`, not both", "equation")
        if self.change is None and self.equation is None:
            raise JobError("missing; give it, or an `equation`", "change")
        if self.k is not None and (self.rate is not None or self.equation is None):
            raise JobError("goes with an `equation`, and with no `rate`", "k")
        if self.k is None and self.rate is None:
            raise JobError("missing" + "; give it, or `k`" * (self.equation is not None), "rate")


@component
class NetworkEvent:
    """Statements that set counts, at given times or whenever a condition turns true."""

    do: str = key("Statements such as `A = 0; B += 5`. They must leave whole numbers from 0.")
    at: Schedule | None = key("A time, a list of times, or `{count, start, end}`.", default=None)
    when: str | None = key("A condition on the counts. Holding at the start is not turning true.", default=None)

    def __attrs_post_init__(self) -> None:
        if (self.at is None) == (not self.when):
            raise JobError("give either `at` or `when`", "at")


@component
class ReactionNetwork(AbstractNetwork):
    """Counts that change at rates which depend on them: reactions, queues, or parts that fail and are repaired."""

    species: Mapping[str, int] = key("Each name, with its count at the start. `x` holds them in this order.")
    reactions: Sequence[Reaction] = key("The moves.")
    horizon: float | None = key("When it ends. If absent, it runs until the payoff stops it.", default=None, least=0)
    constants: Constants | None = key("Named numbers, vectors and matrices, for the rates and events.", default=None)
    counting: Literal["combinations", "ordered"] | None = key(
        "The factor of `k` for `m` reactants of a species that has `n`: `ordered` is n (n - 1) ... (n - m + 1), and "
        "`combinations` is that over m!. It is required if any `m` is over 1.",
        default=None,
    )
    events: Sequence[NetworkEvent] | None = key("Those at one instant run in this order.", default=None)

    def __attrs_post_init__(self) -> None:
        for name, given in (("species", self.species), ("reactions", self.reactions)):
            if not given:
                raise JobError("must not be empty", name)
        for name, count in self.species.items():
            if not is_free(name):
                raise JobError("must be a word that an expression can use, other than x, t and path", f"species.{name}")
            if not 0 <= count < 2**53:
                raise JobError(f"must be a count of 0 or more, got {count}", f"species.{name}")
        _ = self.scheme

    def _mass_action(self, k: Text, reactants: Counter[str], name: str) -> str:
        variables = {"x": (len(self.species),)} | dict.fromkeys([*self.species, "t"], ())
        if used := scalar(k, variables, self.constants, name).variables - {"t"}:
            raise JobError(f"may use only constants and `t`, not `{min(used)}`; give a whole `rate` instead", name)
        if (order := max(reactants.values(), default=0)) > _MOST_ORDER:
            raise JobError(f"takes at most {_MOST_ORDER} reactants of one species; give a whole `rate` instead", name)
        if order > 1 and self.counting is None:
            raise JobError(
                f"is required, as {name} takes {order} of one species, and programs differ on what that means. For two "
                "of n, 'combinations' multiplies k by n (n - 1) / 2, and 'ordered' by n (n - 1)",
                "counting",
            )
        factors = [f"({one} - {less})" if less else one for one, m in reactants.items() for less in range(m)]
        ways = math.prod(map(math.factorial, reactants.values())) if self.counting == "combinations" else 1
        return " * ".join([f"({k}\n)", *factors]) + f" / {ways}" * (ways > 1)

    def _flows(self, reaction: Reaction, label: str) -> Iterator[Flow]:
        name, given = (f"{label}.rate", reaction.rate) if reaction.k is None else (f"{label}.k", reaction.k)
        both = "<->" in (reaction.equation or "")
        texts: Any = [given] if isinstance(given, str | float) else given
        if len(texts) != 1 + both or (texts is given) != both:
            raise JobError("must be [forward, back], as the equation has `<->`" if both else "must not be a list", name)
        if reaction.change is not None:
            for one in reaction.change.keys() - self.species.keys():
                raise JobError(f"unknown species. {suggest(one, self.species)}", f"{label}.change.{one}")
            yield Flow(label, name, reaction.change, texts[0])
            return
        try:
            if len(parts := re.split("<->|->", reaction.equation or "")) != 2:
                raise JobError("must have one arrow, `->` or `<->`")
            left, right = (_side(part, self.species) for part in parts)
        except JobError as error:
            raise error.under(f"{label}.equation") from None
        for at, (text, (taken, made)) in enumerate(zip(texts, ((left, right), (right, left)), strict=False)):
            own, change = name + f"[{at}]" * both, {one: made[one] - taken[one] for one in {**taken, **made}}
            rate = text if reaction.k is None else self._mass_action(text, taken, own)
            yield Flow(label + " backward" * at, own, change, rate)

    def _happening(self, event: NetworkEvent, label: str) -> Happening:
        if event.at is None:
            return Happening(label, event.do, event.when)
        even: Any = event.at if attrs.has(type(event.at)) else None
        if even and even.end is None and self.horizon is None:
            raise JobError("is needed, as the model has no `horizon`", f"{label}.at.end")
        end = self.horizon if even and even.end is None else math.inf
        try:
            return Happening(label, event.do, times=Calendar.times_of(event.at, Layout((), horizon=end), f"{label}.at"))
        except JobError as error:
            raise JobError(error.problem.partition(". Carry")[0], error.key) from None

    @cached_property
    def scheme(self) -> Scheme:
        flows = [flow for at, one in enumerate(self.reactions) for flow in self._flows(one, f"reactions[{at}]")]
        happenings = [self._happening(one, f"events[{at}]") for at, one in enumerate(self.events or ())]
        return Scheme.of(self.species, flows, happenings, self.horizon, self.constants or {})

    def check(self, model: Any) -> Iterator[Notice]:
        for one in self.scheme.events.given if self.scheme.events and self.horizon is not None else ():
            if (late := one.times[one.times > (self.horizon or 0) * (1 + 1e-9)]).size:
                yield Notice(
                    "late-event", f"{one.key} does not run at t = {late[0]:g} or later: that is past the horizon."
                )
