"""Complete a job's method from the estimator's defaults, and refuse one that cannot work."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any

from tiltmc._base.abilities import supports
from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice
from tiltmc._base.traits import Trait
from tiltmc._config.convert import build
from tiltmc._config.job import Job, Start, make_component
from tiltmc._config.registry import catalog
from tiltmc._protocols.component import Checked, needs, offers
from tiltmc._protocols.model import composed
from tiltmc._protocols.payoff import DelegatingPayoff, JointPayoff, SolverPayoff

_STANDARD = {"estimator": "auto", "executor": "threads"}
_CHOICES = ("measure", "optimizer", "sampler", "estimator", "strategy")


def _unmet(parts: Mapping[str, Any]) -> list[tuple[str, str]]:
    parts = {**parts, "model": composed(parts["model"])}
    offered = frozenset().union(*map(offers, parts.values()))
    unasked = [("strategy", Trait.STRATEGIC)] * ("strategy" in parts and Trait.STRATEGIC not in offered)
    return [*unasked, *((kind, need) for kind, part in parts.items() for need in sorted(needs(part) - offered))]


def _completions(named: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    own = {"executor": payoff.executor} if supports(payoff := named.get("payoff"), SolverPayoff) else {}
    standard = {kind: make_component(kind, name) for kind, name in (_STANDARD | own).items() if kind not in named}
    parts = {**named, **standard}
    if Trait.CHOOSING in offers(parts["estimator"]) and supports(payoff := parts["payoff"], DelegatingPayoff):
        parts["estimator"] = make_component("estimator", payoff.estimator or parts["estimator"])
    open_kinds = {kind: names for kind, names in parts["estimator"].defaults.items() if kind not in parts}
    for names in product(*open_kinds.values()):
        yield parts | {kind: make_component(kind, name) for kind, name in zip(open_kinds, names, strict=True)}


def complete(named: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the first sound pipeline that holds the named components, if there is one."""
    return next((parts for parts in _completions(named) if not _unmet(parts)), None)


@cache
def _with_defaults(cls: type) -> object:
    with suppress(JobError):
        return build({}, cls)
    return None


def usable(kind: str) -> dict[str, Any]:
    """Return each component of a kind that works with its default keys."""
    return {name: part for name, cls in catalog().of_kind(kind).items() if (part := _with_defaults(cls)) is not None}


def _refusal(named: Mapping[str, Any]) -> JobError:
    parts = min(_completions(named), key=lambda parts: len(_unmet(parts)))
    kind, need = min(_unmet(parts), key=lambda unmet: unmet[0] not in named)
    fixes = []
    for choice in _CHOICES:
        if choice in named or choice == "estimator":
            names = [name for name, part in usable(choice).items() if complete({**named, choice: part})]
            fixes += [f"`{choice}` to one of: {', '.join(names)}"] if names else []
    advice = f"Set {'; or set '.join(fixes)}." if fixes else "Choose another, or leave the method to tiltmc."
    if need in (Trait.ASSETS, Trait.DISCOUNTING) and kind == "payoff":
        advice = "Use one, such as `local-vol`; or write the payoff as an `expression`, such as max(x - 100, 0)."
    return JobError(f"'{catalog().name_of(kind, parts[kind])}' needs {need}. {advice}", kind)


def _check_event(job: Job, name: str) -> None:
    offered = offers(job.components["model"]) | offers(job.components["payoff"])
    for need in sorted({Trait.INPUTS, Trait.EVENT} - offered):
        raise JobError(f"needs {need}. It serves events on `gaussian`, `uniform` and `random-vector`", name)


def _started(named: Mapping[str, Any], start: Start, notices: list[Notice]) -> dict[str, Any]:
    """Add the measure of `start_from`. `auto` may have chosen one that this job's tuning cannot start from."""
    try:
        saved = make_component("measure", start.measure)
    except JobError as error:
        raise error.under("start_from") from None
    started, name = {**named, "measure": saved}, start.measure["type"]
    same = type(named.get("measure", saved)) is type(saved)
    if same and (complete(started) or not complete(named)):
        return started
    if Trait.UNTUNED in offers(named.get("optimizer")):
        raise JobError(f"its measure is '{name}'; leave the job's own out", "start_from")
    message = f"The measure of `start_from` is '{name}', which does not suit the method named. Tuning began afresh."
    notices.append(Notice("start-unused", message))
    return dict(named)


def _check_costly(job: Job) -> None:
    _check_event(job, "costly")
    named = [kind for kind in _CHOICES if kind in job.components and Trait.CHOOSING not in offers(job.components[kind])]
    for name in named + [name for name in ("sensitivities", "start_from") if getattr(job.settings, name)]:
        raise JobError(f"has a method of its own, which takes no `{name}`; leave one of the two out", "costly")


def compose(job: Job) -> tuple[dict[str, Any], frozenset[str], list[Notice]]:
    """Return a component of each kind, the kinds that the job chose itself, and the components' notices."""
    named, start, notices = dict(job.components), job.settings.start, list[Notice]()
    if job.settings.costly:
        _check_costly(job)
    if job.settings.design_points:
        _check_event(job, "design_points")
    choosing = "optimizer" not in named and ("estimator" not in named or Trait.CHOOSING in offers(named["estimator"]))
    if start and ("measure" in named or not choosing):
        named = _started(named, start, notices)
    parts = complete(named)
    if parts is None:
        raise _refusal(named)
    for kind, part in parts.items():
        try:
            notices += part.check(composed(parts["model"])) or () if supports(part, Checked) else ()
        except JobError as error:
            raise error.under("payoffs" if supports(part, JointPayoff) else kind) from None
    if supports(parts["payoff"], JointPayoff) and offers(parts["estimator"]).isdisjoint(
        (Trait.ONE_LAW, Trait.IN_PARTS)
    ):
        raise JobError("several payoffs need `auto`, `two-stage`, `crude` or `multilevel`", "estimator")
    return parts, frozenset(named), notices
