"""One-dimensional laws from scipy.stats, reached from standard normals."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import MAX_DIM, Array, JobError, component, keep_time, key, suggest
from tiltmc_processes.marginals.cubics import look_up, tabulated
from tiltmc_processes.marginals.exact import Exact, agreed
from tiltmc_processes.marginals.moments import MOMENTS, SCIPY_NAMES, by_moments
from tiltmc_processes.marginals.standard import Standard

_TAKEN = {"x", "t", "path", "and", "or", "not", "if", "else", "True", "False"}
_CELLS, _FEWER_CELLS = 1024, 256  # for a usual law, errors under 3e-9 and 8e-7 on the normal scale
_MOST_FINE_TABLES = 256  # 8 MB of them, built in about a second


def _from_normal(name: str, shapes: tuple[float, ...], normals: Array) -> Array:
    from scipy.special import log_ndtr, ndtr

    if name == "lognorm":
        return np.exp(shapes[0] * normals)
    return normals if name == "norm" else ndtr(normals) if name == "uniform" else -log_ndtr(-normals)


@attrs.frozen(eq=False, slots=False)
class Law:
    """A scipy.stats law, and how many inputs follow it."""

    standard: Standard
    loc: float = 0.0
    scale: float = 1.0
    count: int = 1
    name: str | None = None

    @property
    def continuous(self) -> bool:
        return self.standard.continuous

    @property
    def keywords(self) -> dict[str, Any]:
        shapes = dict(zip(_shapes(self.standard.family), self.standard.shapes, strict=True))
        return {"loc": self.loc, "scale": self.scale} | shapes

    @property
    def _arguments(self) -> tuple[float, ...]:
        return *self.standard.shapes, self.loc, *([self.scale] if self.continuous else [])

    @cached_property
    def frozen(self) -> Any:
        """SciPy's own object, which takes a millisecond to make."""
        return self.standard.family(*self._arguments)

    @cached_property
    def _alone(self) -> "Inputs":
        return Inputs(((self, slice(0, 1)),))

    def from_normals(self, normals: Array) -> Array:
        """Return the quantiles at the normals' probabilities, with full precision in both tails."""
        return self._alone.from_normals(normals.reshape(-1, 1)).reshape(normals.shape)


@component
class _Repeat:
    count: int = key("", default=1, least=1, most=MAX_DIM)
    name: str | None = key("", default=None)


@component
class _Numbers:
    keywords: Mapping[str, float] = key("")


_ONCE = _Repeat()


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _is_frozen(given: Any) -> bool:
    return hasattr(given, "dist") and hasattr(given, "isf")


@cache
def _families() -> dict[str, Any]:
    from scipy import stats

    return {name: one for name, one in vars(stats).items() if isinstance(one, stats.rv_continuous | stats.rv_discrete)}


def _law(family: Any, numbers: Mapping[str, Any], repeat: _Repeat) -> Law:
    # A frozen law holds its own copy of the family.
    family = known if type(known := _families().get(family.name)) is type(family) else family
    shapes, loc, scale = (
        tuple(numbers[name] for name in _shapes(family)),
        numbers.get("loc", 0),
        numbers.get("scale", 1),
    )
    with np.errstate(all="ignore"):
        if np.shape(low := family.support(**numbers)[0]) or np.isnan(low):
            raise JobError(f"these are not valid parameters of one '{family.name}' law: {dict(numbers)}")
    shapes = tuple(tuple(np.ravel(shape).tolist()) if np.ndim(shape) else float(shape) for shape in shapes)
    return Law(Standard(family, shapes), float(loc), float(scale), repeat.count, repeat.name)


def _numbers(given: Mapping[str, Any]) -> Mapping[str, float]:
    if all(isinstance(number, float) and math.isfinite(number) for number in given.values()):
        return given  # the full check would take most of the time to load many inputs
    try:
        return _Numbers(keywords=given).keywords
    except JobError as error:
        raise JobError(error.problem, error.key.removeprefix("keywords.")) from None


def _uncut(name: Any, given: Mapping[str, Any], repeat: _Repeat) -> Law:
    families = _families()
    if _is_frozen(name):
        for keyword in given:
            others = "`count`, `name`, `lower` and `upper`"
            raise JobError(f"a frozen law has its parameters; only {others} may go with it", str(keyword))
        numbers = dict(zip([*_shapes(name.dist), "loc", "scale"], name.args, strict=False))
        return _law(name.dist, numbers | name.kwds, repeat)
    if not isinstance(name, str) or SCIPY_NAMES.get(name, name) not in families:
        hint = suggest(name, {*families, *SCIPY_NAMES})
        raise JobError(f"expected the name of a law in scipy.stats, got {name!r}. {hint}", "dist")
    family = families[SCIPY_NAMES.get(name, name)]
    valid = [*_shapes(family), "loc", *(["scale"] if Standard(family).continuous else [])]
    moments = MOMENTS if family.name in SCIPY_NAMES.values() else ()
    for keyword in given.keys() - {*valid, *MOMENTS}:
        hint = suggest(keyword, [*valid * (name in families), *moments, "lower", "upper", "count", "name"])
        raise JobError(f"unknown key for '{name}'. {hint}", str(keyword))
    if name not in families or given.keys() & set(MOMENTS):
        return _law(family, by_moments(name, _numbers(given)), repeat)
    for keyword in set(_shapes(family)) - given.keys():
        raise JobError(f"missing; '{name}' needs it", keyword)
    return _law(family, _numbers(given), repeat)


def _from_table(table: Mapping[str, Any]) -> Law:
    given = dict(table)
    name = given.pop("dist", None)
    stated = {word: given.pop(word) for word in ("count", "name") if word in given}
    repeat = _Repeat(**stated) if stated else _ONCE
    bounds = _numbers({end: bound for end in ("lower", "upper") if (bound := given.pop(end, None)) is not None})
    lower, upper = bounds.get("lower", -np.inf), bounds.get("upper", np.inf)
    if not lower < upper:
        raise JobError(f"must be under `upper`, {upper:g}; got {lower:g}", "lower")
    if bounds and not given and isinstance(name, str) and name == "uniform":
        for end in {"lower", "upper"} - bounds.keys():
            raise JobError("missing; a uniform with no other parameter needs both ends of its range", end)
        return _uncut(name, {"loc": lower, "scale": upper - lower}, repeat)
    law = _uncut(name, given, repeat)
    if not bounds:
        return law
    if not law.continuous:
        raise JobError("only a continuous law can be cut", next(iter(bounds)))
    from tiltmc_processes.marginals.cuts import cut

    return Law(cut(law.standard, law.loc, law.scale, lower, upper), count=law.count, name=law.name)


def law_of(given: Any, name: str) -> Law:
    """Read the job key `name`: a table with `dist` and that law's keywords, or a frozen law, alone or as `dist`."""
    try:
        if not isinstance(given, Mapping) and not _is_frozen(given):
            raise JobError('expected a table such as {dist = "norm", scale = 2}, or a frozen scipy.stats law')
        law = _from_table(given if isinstance(given, Mapping) else {"dist": given})
        if law.name is not None and (not law.name.isidentifier() or law.name in _TAKEN):
            raise JobError("must be a word that an expression can use, other than x, t and path", "name")
    except JobError as error:
        raise error.under(name) from None
    return law


@attrs.frozen(eq=False, slots=False)
class Inputs:
    """Laws side by side, each with its columns of a vector."""

    laws: tuple[tuple[Law, slice], ...]

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "Inputs":
        if not 0 < sum(law.count for law in laws) <= MAX_DIM:
            raise JobError(f"must hold from 1 to {MAX_DIM:,} inputs", "inputs")
        ends = np.cumsum([law.count for law in laws]).tolist()
        return cls(tuple((law, slice(end - law.count, end)) for law, end in zip(laws, ends, strict=True)))

    @classmethod
    def read(cls, given: Sequence[Any]) -> "Inputs":
        """Read the job key `inputs`."""
        return cls.of([law_of(entry, f"inputs[{at}]") for at, entry in enumerate(given)])

    @property
    def dim(self) -> int:
        return int(self.laws[-1][1].stop)

    @cached_property
    def _placing(self) -> Array:
        """The `loc` and the `scale` of each input, `(2, dim, 1)`."""
        return np.repeat([(law.loc, law.scale) for law, _ in self.laws], self._counts, axis=0).T[..., None]

    @property
    def _counts(self) -> list[int]:
        return [part.stop - part.start for _, part in self.laws]

    @cached_property
    def _kinds(self) -> tuple[list[Exact], NDArray[np.intp]]:
        """The laws that differ in more than `loc` and `scale`, those with a table first, and each input's."""
        distinct = sorted(dict.fromkeys(law.standard for law, _ in self.laws), key=lambda law: not _has_table(law))
        places = {law: at for at, law in enumerate(distinct)}
        return list(map(Exact, distinct)), np.repeat([places[law.standard] for law, _ in self.laws], self._counts)

    @cached_property
    def _table(self) -> Array:
        laws = [exact.law for exact in self._kinds[0] if _has_table(exact.law)]
        return tabulated(laws, _CELLS if len(laws) <= _MOST_FINE_TABLES else _FEWER_CELLS)

    @cached_property
    def _others(self) -> list[tuple[Exact, NDArray[np.intp]]]:
        """The laws with no table, each with its inputs."""
        laws, kinds = self._kinds
        members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        return list(zip(laws, members, strict=True))[len(self._table) :]

    @property
    def support(self) -> Array:
        """The least and the greatest value of each input, `(2, dim)`."""
        ends = np.array([[exact.law.end(side) for exact in self._kinds[0]] for side in (-1, 1)])
        return self._placing[0].T + self._placing[1].T * ends[:, self._kinds[1]]

    def from_normals(self, normals: Array) -> Array:
        """Return `(n, dim)` inputs, with the sample axis varying fastest."""
        (laws, kinds), normals = self._kinds, normals.T
        tabled = len(self._table)
        values = look_up(self._table, np.minimum(kinds, tabled - 1), normals) if tabled else np.empty(normals.shape)
        for exact, inputs in self._others:
            family, shapes = exact.law.family, exact.law.shapes
            values[inputs] = (
                _from_normal(family.name, shapes, normals[inputs])
                if exact.law.continuous
                else exact.values(normals[inputs])
            )
        if tabled and np.isnan(values.sum()):
            missing = np.nonzero(np.isnan(values) & (kinds < tabled)[:, None])
            values[missing] = agreed([exact.law for exact in laws[:tabled]], kinds[missing[0]], normals[missing])
            inputs, samples = (part[np.isnan(values[missing])] for part in missing)
            for kind in np.unique(kinds[inputs]):
                keep_time()
                missing = inputs[own := kinds[inputs] == kind], samples[own]
                values[missing] = laws[kind].values(normals[missing])
        loc, scale = self._placing
        if loc.any() or (scale != 1).any():
            values *= scale
            values += loc
        return values.T

    def to_normals(self, values: Array) -> Array:
        (laws, kinds), standard = self._kinds, (values.T - self._placing[0]) / self._placing[1]
        return np.concatenate([laws[kinds[part.start]].normals(standard[part]) for _, part in self.laws]).T

    def log_density(self, values: Array) -> Array:
        logs = (law.standard.family.logpdf(values[:, part], *law._arguments).sum(axis=1) for law, part in self.laws)
        return np.sum(list(logs), axis=0)


def _has_table(law: Standard) -> bool:
    """Four laws are plain functions of a normal, and need none."""
    return law.continuous and not any(
        law.family is _families()[name] for name in ("norm", "lognorm", "expon", "uniform")
    )
