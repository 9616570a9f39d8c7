"""One-dimensional laws from scipy.stats, reached from standard normals."""

from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import attrs
import numpy as np

from tiltmc import MAX_DIM, Array, JobError, component, key, suggest

_SMALLEST = 1e-300
_FAR = 1e-10


@attrs.frozen(eq=False)
class Law:
    """A frozen scipy.stats law, and how many inputs follow it."""

    frozen: Any
    count: int = 1
    name: str | None = None

    @property
    def continuous(self) -> bool:
        return hasattr(self.frozen.dist, "pdf")

    @property
    def keywords(self) -> dict[str, Any]:
        names = [*_shapes(self.frozen.dist), "loc", "scale"]
        return {"loc": 0.0, "scale": 1.0} | dict(zip(names, self.frozen.args, strict=False)) | self.frozen.kwds

    def from_normals(self, normals: Array) -> Array:
        """Return the quantiles at the normals' probabilities, with full precision in both tails."""
        from scipy.special import log_ndtr, ndtr

        given = self.keywords
        match self.frozen.dist.name:
            case "norm":
                return given["loc"] + given["scale"] * normals
            case "lognorm":
                return given["loc"] + given["scale"] * np.exp(given["s"] * normals)
            case "expon":
                return given["loc"] - given["scale"] * log_ndtr(-normals)
        tails, upper = np.maximum(ndtr(-np.abs(normals)), _SMALLEST), normals > 0
        values = np.empty(normals.shape)
        values[upper], values[~upper] = self.frozen.isf(tails[upper]), self.frozen.ppf(tails[~upper])
        # For many laws SciPy takes `isf` from 1 - tail, which has no digits left this far out.
        lost = upper & (tails < _FAR) & ~(np.isfinite(values) & self.continuous)
        if lost.any():
            values[lost] = self._bisected(tails[lost])
        return values

    def _bisected(self, tails: Array) -> Array:
        low = np.full(len(tails), float(self.frozen.isf(10 * _FAR)) - (not self.continuous))
        width = np.ones(len(tails))
        while (short := (self.frozen.sf(low + width) > tails) & (width < 1e300)).any():
            width[short] *= 2
        while width.max() > 1 or (self.continuous and (width > 1e-13 * np.abs(low) + _SMALLEST).any()):
            width = width / 2 if self.continuous else np.maximum(width / 2, 1)
            low += width * (self.frozen.sf(low + width) > tails)
        return low + width

    def to_normals(self, values: Array) -> Array:
        from scipy.special import ndtri

        below, above = (np.maximum(tail(values), _SMALLEST) for tail in (self.frozen.cdf, self.frozen.sf))
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))


@component
class _Repeat:
    count: int = key("", default=1, least=1, most=MAX_DIM)
    name: str | None = key("", default=None)


@component
class _Numbers:
    keywords: Mapping[str, float] = key("")


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _is_frozen(given: Any) -> bool:
    return hasattr(given, "dist") and hasattr(given, "isf")


def _from_table(table: Mapping[str, Any]) -> Law:
    from scipy import stats

    given = dict(table)
    kinds = (stats.rv_continuous, stats.rv_discrete)
    families = {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}
    name = given.pop("dist", None)
    repeat = _Repeat(count=given.pop("count", 1), name=given.pop("name", None))
    if _is_frozen(name):
        for keyword in given:
            raise JobError("a frozen law has its parameters; only `count` and `name` may go with it", str(keyword))
        return Law(name, repeat.count, repeat.name)
    if not isinstance(name, str) or name not in families:
        raise JobError(f"expected the name of a law in scipy.stats, got {name!r}. {suggest(name, families)}", "dist")
    family = families[name]
    valid = [*_shapes(family), "loc", *(["scale"] if hasattr(family, "pdf") else [])]
    for keyword in given.keys() - set(valid):
        raise JobError(f"unknown key for '{name}'. {suggest(keyword, [*valid, 'count', 'name'])}", str(keyword))
    for keyword in set(_shapes(family)) - given.keys():
        raise JobError(f"missing; '{name}' needs it", keyword)
    try:
        numbers = _Numbers(keywords=given).keywords
    except JobError as error:
        raise JobError(error.problem, error.key.removeprefix("keywords.")) from None
    return Law(family(**numbers), repeat.count, repeat.name)


def law_of(given: Any, name: str) -> Law:
    """Read the job key `name`: a table with `dist` and that law's keywords, or a frozen law, alone or as `dist`."""
    try:
        if not isinstance(given, Mapping) and not _is_frozen(given):
            raise JobError('expected a table such as {dist = "norm", scale = 2}, or a frozen scipy.stats law')
        law = _from_table(given) if isinstance(given, Mapping) else Law(given)
        with np.errstate(all="ignore"):
            if np.shape(low := law.frozen.support()[0]) or np.isnan(low):
                raise JobError(f"these are not valid parameters of one '{law.frozen.dist.name}' law: {law.keywords}")
        if law.name is not None and (
            not law.name.isidentifier() or iskeyword(law.name) or law.name in ("x", "t", "path")
        ):
            raise JobError("must be a word that an expression can use, other than x, t and path", "name")
    except JobError as error:
        raise error.under(name) from None
    return law


@attrs.frozen(eq=False)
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

    @property
    def support(self) -> Array:
        """The least and the greatest value of each input, `(2, dim)`."""
        ends = np.array([law.frozen.support() for law, _ in self.laws], float)
        return ends.repeat([law.count for law, _ in self.laws], axis=0).T

    def from_normals(self, normals: Array) -> Array:
        return np.concatenate([law.from_normals(normals.T[columns]) for law, columns in self.laws]).T

    def to_normals(self, values: Array) -> Array:
        return np.concatenate([law.to_normals(values.T[columns]) for law, columns in self.laws]).T

    def log_density(self, values: Array) -> Array:
        return np.sum([law.frozen.logpdf(values[:, columns]).sum(axis=1) for law, columns in self.laws], axis=0)
