"""A job: the components to compose, and when to stop."""

import secrets
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Matrix, Vector
from tiltmc._base.errors import JobError, brief, suggest
from tiltmc._base.labels import check_order
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._config.component import as_data, component, key
from tiltmc._config.convert import build, keys_of
from tiltmc._config.functions import Function
from tiltmc._config.registry import catalog
from tiltmc._config.several import Several
from tiltmc._files.data import settled
from tiltmc._files.jobs import read_table
from tiltmc._protocols.component import REQUIRED, Adopting, Checked
from tiltmc._protocols.model import Model, composed
from tiltmc._protocols.payoff import JointPayoff

DEFAULT_REL_TOL = 0.01  # two digits, in a second or so
_IF_COSTLY = {"max_evaluations": 1500, "max_seconds": 1e9}  # thirty years stand for no limit
_COSTLY_REL_TOL = 0.1  # a reliability index to 0.03


@component
class Start:
    """A measure that another run tuned."""

    measure: ReadOnlyTable = key("A result's `measure`.")
    parameter: Vector | None = key("Its `parameter`.", default=None)
    axes: Matrix | None = key("Its `diagnostics.axes`, which `auto` reuses.", default=None)

    @classmethod
    def of(cls, given: Any) -> "Start":
        """Read a result, the path of a saved one, or this table itself."""
        if isinstance(given, Start):
            return given
        given = read_table(given) if isinstance(given, str | PathLike) else given
        given = given.to_dict() if hasattr(given, "to_dict") else given
        if isinstance(given, Mapping) and "format" in given:
            if not given.get("measure"):
                raise JobError("this result holds no single tuned measure")
            axes = given.get("diagnostics", {}).get("axes")
            given = {"measure": given["measure"], "parameter": given.get("parameter") or None, "axes": axes}
        return build(given, cls)


@component
class Settings:
    """The top-level keys of a job."""

    rel_tol: float | None = key(
        "Stop when the interval's half-width is this share of the value. "
        "It is 0.01 if no tolerance and no `samples` is given.",
        default=None,
        above=0,
    )
    abs_tol: float | None = key("Stop when the interval's half-width is this small.", default=None, above=0)
    samples: int | None = key(
        "Draw this many estimation samples, in place of a tolerance.", default=None, least=2, most=10**15
    )
    max_seconds: float = key("The time allowed, tuning included.", default=300.0, above=0)
    max_evaluations: int | None = key(
        "The payoff evaluations allowed, tuning included.", default=None, least=100, most=10**18
    )
    confidence: float = key("The level of the interval.", default=0.95, above=0, below=1)
    seed: int | None = key("Fixes every random number. If absent, one is drawn and recorded.", default=None, least=0)
    sensitivities: Sequence[str] | None = key(
        "Keys to differentiate in, such as `model.spot`; `KEY^2` and `KEY*KEY` give second derivatives.", default=None
    )
    design_points: bool = key("Also find an event's design points, with their importance factors.", default=False)
    costly: bool = key(
        "Spend the fewest evaluations on an event. The defaults become `rel_tol = 0.1`, `max_evaluations = 1500` and "
        "no limit on time.",
        default=False,
    )
    start_from: str | Start | None = key(
        "A result, or its file, whose measure tuning starts from. The optimizer `fixed` uses it as it is.",
        default=None,
    )

    def __attrs_post_init__(self) -> None:
        if self.samples is not None and (self.rel_tol or self.abs_tol):
            raise JobError("give either `samples` or a tolerance (`rel_tol`, `abs_tol`), not both", "samples")

    @property
    def start(self) -> Start | None:
        """`start_from`, once it has been read."""
        return self.start_from if isinstance(self.start_from, Start) else None

    def tolerance(self, value: float) -> float:
        """Return the half-width that is good enough for this value."""
        return max((self.rel_tol or 0.0) * abs(value), self.abs_tol or 0.0)


@attrs.frozen(eq=False)
class Job:
    """The components that the user named, by kind, and the settings."""

    components: Mapping[str, Any]
    settings: Settings
    seeded: bool = True

    def to_dict(self, *, defaults: bool = True) -> Table:
        parts = {kind: part for kind, part in self.components.items() if not supports(part, JointPayoff)}
        tables = {kind: table_of(kind, part, defaults=defaults) for kind, part in parts.items()}
        if supports(several := self.components["payoff"], JointPayoff):
            tables["payoffs"] = {
                name: table_of("payoff", one, defaults=defaults) for name, one in several.payoffs.items()
            }
        return as_data(self.settings) | tables


def table_of(kind: str, part: object, *, defaults: bool = True) -> Table:
    keys = as_data(part, defaults=defaults) if attrs.has(type(part)) else {}
    return {"type": catalog().name_of(kind, part), **keys}


def make_component(kind: str, given: Any) -> Any:
    """Return the component for an instance, a name or a table; for a payoff, also for a function."""
    if isinstance(given, str):
        given = {"type": given}
    if isinstance(given, Mapping):
        table = dict(given)
        if "type" not in table:
            raise JobError(f"missing. {suggest('', catalog().of_kind(kind))}", f"{kind}.type")
        name = table.pop("type")
        if str(name).startswith("python:"):
            raise JobError(f"this {kind} was a Python object, which a job cannot hold; pass it again", kind)
        try:
            return build(table, catalog().find(kind, name))
        except JobError as error:
            raise error.under(kind) from None
    if isinstance(given, type):
        raise JobError(f"expected an instance, got the class itself; write {given.__name__}(...)", kind)
    if all(hasattr(given, member) for member in REQUIRED[kind]):
        return given
    if kind == "payoff" and callable(given):
        return Function(given)
    for cls in catalog().of_kind(kind).values():
        if supports(cls, Adopting) and (adopted := cls.adopt(given)):
            return adopted
    members = ", ".join(REQUIRED[kind])
    raise JobError(f"expected a name, a table or an object with {members}; got {brief(given)}", kind)


def overridden(table: ReadOnlyTable, changes: ReadOnlyTable) -> Table:
    """Replace top-level keys. A new way to stop replaces the old one."""
    given = {name for name, value in changes.items() if value is not None}
    dropped = {"rel_tol", "abs_tol"} if "samples" in given else set()
    dropped |= {"samples"} if given & {"rel_tol", "abs_tol"} else set()
    dropped |= {"payoff", "payoffs"} if given & {"payoff", "payoffs"} else set()
    return {name: value for name, value in table.items() if name not in dropped} | dict(changes)


def _fit(components: Mapping[str, Any]) -> None:
    for part in components.values():
        list(part.check(composed(components["model"])) or () if supports(part, Checked) else ())


def _several(given: Any, model: Model) -> Several:
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)) or "type" in given:
        raise JobError("expected a table of named payoffs, such as {call = {type = 'call', strike = 100}}", "payoffs")
    payoffs = {}
    for name, one in given.items():
        try:
            payoffs[name] = make_component("payoff", one)
        except JobError as error:
            raise JobError(error.problem, f"payoffs.{name}{error.key.removeprefix('payoff')}") from None
    try:
        (several := Several(payoffs)).refuse(model)
    except JobError as error:
        raise error.under("payoffs") from None
    return several


def _built(given: ReadOnlyTable) -> Table:
    components = {kind: make_component(kind, given[kind]) for kind in REQUIRED if kind in given}
    return components | ({"payoff": _several(given["payoffs"], components["model"])} if "payoffs" in given else {})


def _components(given: Mapping[str, Any]) -> dict[str, Any]:
    try:
        components = settled(lambda: _built(given), _fit)
    except JobError as error:
        name = error.key.rpartition(".")[2]
        if error.problem.startswith("unknown key") and name in (*REQUIRED, *keys_of(Settings)):
            hint = f"unknown key here. `{name}` is a top-level key; in TOML, move it above the first [table]"
            raise JobError(hint, error.key) from None
        raise
    check_order({kind: components[kind] for kind in ("model", "payoff")})
    return components


def make_job(table: ReadOnlyTable) -> Job:
    """Check a job's table and build its components. A key whose value is None counts as absent."""
    if {"format", "value", "job"} <= table.keys():
        raise JobError(
            "this is a result, not a job. To repeat it, save its `job` table as a file, or in Python pass "
            "tiltmc.Result.load(FILE).job to tiltmc.run. To reuse its measure, name it in a job's `start_from`"
        )
    valid = [*REQUIRED, "payoffs", *keys_of(Settings)]
    for name in table:
        if name not in valid:
            raise JobError(f"unknown key. {suggest(name, valid)}", str(name))
    given = {name: value for name, value in table.items() if value is not None}
    if {"payoff", "payoffs"} <= given.keys():
        raise JobError("give either `payoff` or `payoffs`, not both", "payoffs")
    for kind in ("model", "payoff")[: 2 - ("payoffs" in given)]:
        if kind not in given:
            raise JobError(f"missing; a job needs a [{kind}] table. {suggest('', catalog().of_kind(kind))}", kind)
    components = _components(given)
    given = {name: value for name, value in given.items() if name not in (*components, "payoffs")}
    seeded = "seed" in given
    # 53 bits survive readers that hold every JSON number as a float.
    if isinstance(seed := given.setdefault("seed", secrets.randbits(53)), np.random.Generator):
        given["seed"] = int(seed.integers(2**53))
    if "start_from" in given:
        try:
            given["start_from"] = Start.of(given["start_from"])
        except JobError as error:
            raise error.under("start_from") from None
    costly = build(given, Settings).costly
    if not given.keys() & {"rel_tol", "abs_tol", "samples"}:
        given["rel_tol"] = _COSTLY_REL_TOL if costly else DEFAULT_REL_TOL
    return Job(components, build(_IF_COSTLY | given if costly else given, Settings), seeded)
