"""Run one problem under every method that applies."""

from collections.abc import Iterator, Mapping
from itertools import product

from tiltmc._app.execute import execute
from tiltmc._base.errors import TiltmcError
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._base.traits import Trait
from tiltmc._config.compose import complete, usable
from tiltmc._config.job import Job, make_job, overridden
from tiltmc._protocols.component import offers
from tiltmc._results.result import Result

KINDS = ("estimator", "measure", "optimizer", "sampler")
_WARM_UP = 256  # enough to run each method's code once


def methods(job: Job) -> Iterator[dict[str, str]]:
    """Yield each estimator, each pair of measure and optimizer, and each sampler, wherever they are sound.

    Pairs and samplers go with the first estimator that takes them and does not choose for itself.
    """
    problem = {kind: part for kind, part in job.components.items() if kind not in (*KINDS, "strategy")}
    known = {kind: usable(kind) for kind in KINDS}

    def sound(names: Mapping[str, str]) -> bool:
        return complete(problem | {kind: known[kind][name] for kind, name in names.items()}) is not None

    yield from ({"estimator": name} for name in known["estimator"] if sound({"estimator": name}))
    obedient = [name for name, estimator in known["estimator"].items() if Trait.CHOOSING not in offers(estimator)]
    variants = [
        {"measure": measure, "optimizer": optimizer}
        for measure, optimizer in product(known["measure"], known["optimizer"])
        if Trait.UNTUNED not in offers(known["optimizer"][optimizer])
    ]
    for variant in [*variants, *({"sampler": name} for name in known["sampler"])]:
        yield from [names for name in obedient if sound(names := {"estimator": name, **variant})][:1]


def _speed_up(result: Result, plain: Result | None, variance: float | None) -> float | None:
    """Return the time that plain sampling would take to reach the result's error, over the result's time."""
    if not (plain and plain.samples and variance and result.reliable and result.stderr > 0):
        return None
    return variance / result.stderr / result.stderr * plain.seconds / plain.samples / result.seconds


def compare(table: ReadOnlyTable, samples: int) -> list[Table]:
    """Return a row for the job's own method, if it names one, and for each other method."""
    table = overridden(table, {"samples": samples})
    job = make_job(table)
    own = {kind: table[kind] for kind in (*KINDS, "strategy") if kind in table}
    problem = {name: value for name, value in table.items() if name not in own} | {"seed": job.settings.seed}
    results: list[tuple[Table, Result]] = []
    failures = []
    for names in [*([own] if own else []), *methods(job)]:
        try:
            # Imports and the loading of kernels are no part of a method's time.
            execute(make_job(problem | names | {"samples": _WARM_UP if results else samples}))
            result = execute(make_job(problem | names))
        except TiltmcError as error:
            if names is own or not results:
                raise
            failures.append({"method": names, "error": str(error)})
            continue
        if result.status == "interrupted":
            raise KeyboardInterrupt
        method = result.diagnostics["method"] | ({"estimator": names["estimator"]} if names is not own else {})
        if (method := method | {"own": names is own}) not in (known for known, _ in results):
            results.append((method, result))
    plain = next((r for m, r in results if not m["own"] and _is_plain(m)), None)
    best = min((r for _, r in results if r.reliable and r.variance_crude), key=lambda r: r.stderr, default=None)
    fields = ("value", "stderr", "variance", "evaluations", "seconds", "reliable", "warnings")
    rows = [
        {"method": method, **{name: getattr(result, name) for name in fields}}
        | {"speed_up": _speed_up(result, plain, best.variance_crude if best else None)}
        for method, result in results
    ]
    return rows + failures


def _is_plain(method: ReadOnlyTable) -> bool:
    traits = frozenset().union(*(offers(usable(kind).get(method.get(kind, ""))) for kind in KINDS))
    return {Trait.UNTILTED, Trait.INDEPENDENT} <= traits and Trait.CHOOSING not in traits
