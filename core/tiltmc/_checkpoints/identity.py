"""Tell one job from another, for a checkpoint: by its keys, by the code that it brings, and by that code's values."""

import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from tiltmc._base.arrays import Array, is_frozen_law, is_sparse
from tiltmc._base.random import Points, Stream
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._base.traits import Trait
from tiltmc._checkpoints.digests import digests, short_digest
from tiltmc._config.job import Job
from tiltmc._config.registry import is_built_in
from tiltmc._protocols.component import offers
from tiltmc._protocols.problem import Problem

_PROBES = 8
_FAR_TAILS = (1e-3, 1e-9)


def _keys(job: Job) -> str:
    """Digest the keys that differ from their defaults, so that a key added in a later version changes nothing."""
    tables = job.to_dict(defaults=False)
    kept = {
        name: tables[name]
        for name in (*job.components, "payoffs", "start_from")
        if name != "executor" and name in tables
    }
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()


def _foreign(path: str, value: Any) -> Iterator[tuple[str, object]]:
    """Yield the objects that the job's keys can only name."""
    cls = type(value)
    if attrs.has(cls) and is_built_in(cls.__module__):
        value = {field.alias: getattr(value, field.name) for field in attrs.fields(cls) if field.init}
    if isinstance(value, dict | list | tuple) and (cls.__module__ == "builtins" or is_built_in(cls.__module__)):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _foreign(f"{path}.{name}", item)
    elif is_frozen_law(value):
        if type(value.dist) is not type(getattr(sys.modules.get("scipy.stats"), value.dist.name, None)):
            yield path, value
    elif not (isinstance(value, str | int | float | np.ndarray | np.generic | None) or is_sparse(value)):
        yield path, value


def _values(problem: Problem, uniforms: Array) -> list[float]:
    paths = problem.paths(problem.model.noise.draw(Points(uniforms, Stream(0))), strict=False)
    values, scores = problem.valued(paths, scored=True, strict=False)
    return np.nan_to_num([*values, *(() if scores is None else scores), paths.x.sum()]).tolist()


def _fingerprint(problem: Problem) -> list[float]:
    """Values at fixed points show a change in what no digest reaches, such as a file that the payoff reads."""
    usual = Stream(0).uniforms(_PROBES, problem.model.noise.dim)
    sides = np.array([np.ones(usual.shape[1], bool), usual[0] < 0.5])
    far = np.concatenate([np.where(side, tail, 1 - tail) for tail in _FAR_TAILS for side in (sides, ~sides)])
    values = _values(problem, usual)
    with suppress(Exception), np.errstate(all="ignore"):  # a simulator need not work where no sample may ever fall
        values += _values(problem, far)
    return values


@attrs.define(eq=False)
class Identity:
    keys: str
    fingerprint: list[float]
    _roots: dict[str, object]
    _plugins: set[str]
    _code: dict[str, str]

    @classmethod
    def of(cls, job: Job, pipeline: Mapping[str, object]) -> "Identity":
        parts = {kind: part for kind, part in pipeline.items() if kind != "executor"}
        roots = {path: value for kind, part in parts.items() for path, value in _foreign(kind, part)}
        plugins = {base.__module__.partition(".")[0] for part in parts.values() for base in type(part).__mro__}
        identity = cls(_keys(job), [], roots, plugins, digests(roots, plugins))
        dear = job.settings.costly or Trait.SOLVER in offers(parts["payoff"])
        if not dear and any(path.startswith(("model", "payoff")) for path in roots):
            identity.fingerprint = _fingerprint(Problem(parts["model"], parts["payoff"]).prepared())
            identity.forget_state()
        return identity

    def forget_state(self) -> None:
        """Leave out what running the code has changed: a counter or a cache is no part of the job."""
        now = digests(self._roots, self._plugins)
        self._code = {path: digest for path, digest in self._code.items() if now.get(path) == digest}

    def forget_as(self, stored: ReadOnlyTable) -> None:
        """Leave out what an earlier run found to be state."""
        kept = stored.get("code", {})
        self._code = {path: digest for path, digest in self._code.items() if short_digest(path) in kept}

    def to_dict(self) -> Table:
        code = {short_digest(path): digest for path, digest in self._code.items()}
        return {"job": self.keys, "fingerprint": self.fingerprint, "code": code}

    def difference(self, stored: ReadOnlyTable) -> str | None:
        """Say how the job that `to_dict` stored differs from this one."""
        if stored["job"] != self.keys:
            return "its keys differ"
        for path, digest in self._code.items():
            if stored.get("code", {}).get(short_digest(path), digest) != digest:
                return f"`{path}` has changed"
        ours, theirs = np.array(self.fingerprint), np.array(stored["fingerprint"])
        with np.errstate(all="ignore"):
            same = ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-9, 0)
        return None if same else "its model or payoff gave other values"
