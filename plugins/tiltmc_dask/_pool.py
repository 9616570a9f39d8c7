"""Tasks on a Dask cluster. They go out and come back in batches, as a message costs more than a task in it."""

import asyncio
import hashlib
import heapq
import operator
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from itertools import islice
from typing import Any
from uuid import uuid4

import attrs

from tiltmc import RunError, keep_time
from tiltmc_methods import WorkerKilledError

_SECONDS_BETWEEN_COUNTS = 2.0  # each count is a round trip to the scheduler
_MOST_RESTARTS = 3  # during one task; more than that is someone who wants the run to stop
_LONGEST_PAYLOAD = 2**14  # bytes; a shorter one costs less to send with each task than to look up
_MANY_THREADS = 8  # with fewer in a process, Dask's own balancing is worth more than the messages saved
_PAYLOADS_KEPT = 4  # a run has at most two maps open


@cache
def _portable_task() -> Callable[..., Any]:
    """Return a function that is pickled whole, so that it can report that tiltmc is missing where it runs."""

    def task(wanted: str, payload: bytes | str, crate: bytes) -> Any:
        try:
            from tiltmc_dask._worker import installed, served
        except ImportError:
            from importlib import metadata

            found = next((one.version for one in metadata.distributions(name="tiltmc")), "no version")
            return "another build" if found == wanted else found
        return served(payload, crate) if installed() == wanted else installed()

    return task


def _key() -> str:
    """Dask merges calls that have one key."""
    return f"tiltmc-{uuid4().hex}"


@attrs.define(eq=False)
class _Task:
    payload: bytes
    items: list[Any]
    future: Any = None
    place: int = 0
    address: str | None = None
    outcome: Any = None
    restarts: int = 0

    @property
    def ended(self) -> bool:
        return self.outcome is not None or (self.future is not None and self.future.status == "error")


@attrs.define(eq=False)
class Cluster:
    """Uses at `most` so many workers. If they are `coming`, it counts on them before they have started."""

    client: Any
    most: int | None
    patience: float
    coming: bool = False
    _version: str = attrs.field(factory=lambda: version("tiltmc"))
    _threads: dict[str, int] = attrs.field(factory=dict)
    _greetings: list[Any] = attrs.field(factory=list)
    _counted: float = -_SECONDS_BETWEEN_COUNTS
    _unsent: list[_Task] = attrs.field(factory=list)
    _running: dict[_Task, None] = attrs.field(factory=dict)
    _published: dict[bytes, str] = attrs.field(factory=dict)
    _name: str = attrs.field(factory=lambda: f"tiltmc-{uuid4().hex}")

    def _count(self) -> int:
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._threads, self._counted = self.client.nthreads(), time.monotonic()
        return sum(self._threads.values())

    @property
    def workers(self) -> int:
        return self.most if self.coming and self.most else max(min(self._count(), self.most or self._count()), 1)

    def _reference(self, payload: bytes) -> bytes | str:
        """Leave a long payload with the scheduler, from which each worker fetches it once."""
        if len(payload) <= _LONGEST_PAYLOAD:
            return payload
        if payload not in self._published:
            needed = {task.payload for task in self._running}
            for old in [one for one in list(self._published)[:-_PAYLOADS_KEPT] if one not in needed]:
                self.client.set_metadata([self._name, self._published.pop(old)], None)
            self._published[payload] = digest = hashlib.sha256(payload).hexdigest()
            self.client.set_metadata([self._name, digest], payload)
        return f"{self._name}/{self._published[payload]}"

    def submit(self, payload: bytes, items: list[Any]) -> _Task:
        self._unsent.append(task := _Task(payload, items))
        return task

    def _call(self, payload: bytes, crate: list[_Task]) -> Callable[[], Any]:
        """Items and results travel as bytes, as Dask would otherwise walk through them, to size and to hash them."""
        import cloudpickle

        items = cloudpickle.dumps([task.items for task in crate])
        return partial(_portable_task(), self._version, self._reference(payload), items)

    def _sent_to(self, address: str, call: Callable[[], Any]) -> Any:
        return self.client.submit(call, key=_key(), workers=[address], allow_other_workers=True)

    def _crates(self, tasks: list[_Task]) -> Iterator[tuple[str, list[_Task]]]:
        """Share tasks among the processes by their idle threads, with at most one for each thread in a crate."""
        threads, held = self._threads, Counter(task.address for task in self._running)
        loads = [((held[address] + 1) / count, address) for address, count in threads.items()]
        heapq.heapify(loads)
        shares = Counter[str]()
        for _ in tasks:
            load, address = loads[0]
            heapq.heapreplace(loads, (load + 1 / threads[address], address))
            shares[address] += 1
        remaining = iter(tasks)
        while shares := +shares:
            for address, share in shares.items():
                yield address, list(islice(remaining, min(share, threads[address])))
            shares.subtract(threads)

    def _send(self, crated: bool) -> None:
        """A process with many threads gets a crate of tasks as one of Dask's, which spares the scheduler the rest."""
        tasks, self._unsent = self._unsent, []
        crated = crated and min(self._threads.values(), default=0) >= _MANY_THREADS
        for payload in dict.fromkeys(task.payload for task in tasks):
            alike = [task for task in tasks if task.payload == payload]
            if crated:
                for address, crate in self._crates(alike):
                    future = self._sent_to(address, self._call(payload, crate))
                    for place, task in enumerate(crate):
                        task.future, task.place, task.address = future, place, address
            else:
                calls = [self._call(payload, [task]) for task in alike]
                futures = self.client.map(operator.call, calls, key=[_key() for _ in alike])
                for task, future in zip(alike, futures, strict=True):
                    task.future, task.place = future, 0
            self._running |= dict.fromkeys(alike)

    def greet(self) -> None:
        """Have all workers import tiltmc at once, while the run's first few samples occupy only some."""
        self._count()
        self._greetings = [self._sent_to(address, self._call(b"", [])) for address in self._threads]

    async def _fetch(self, wanted: list[_Task]) -> None:
        """Wait a second for one of these, and fetch all that have ended. `Future.result` logs if a worker dies."""
        # `distributed.wait` serves only the default client, and ours must not take that place from the user's.
        waits = [asyncio.ensure_future(task.future._state.wait()) for task in wanted]
        for unfinished in (await asyncio.wait(waits, timeout=1, return_when=asyncio.FIRST_COMPLETED))[1]:
            unfinished.cancel()
        if done := [task for task in self._running if task.future.status == "finished"]:
            futures = {task.future.key: task.future for task in done}
            outcomes = await self.client.gather(futures, errors="skip", asynchronous=True)
            for task in done:
                task.outcome = outcomes.get(task.future.key)

    def _restart(self, task: _Task) -> None:
        if self.client.status != "running":
            raise CancelledError
        if (restarts := task.restarts + 1) > _MOST_RESTARTS:
            raise RunError("the cluster keeps cancelling this run's tasks, as a restart does")
        task.restarts, task.future = restarts, None
        self._published.pop(task.payload, None)
        self._unsent.append(task)

    def ended(self, tasks: list[_Task]) -> list[_Task]:
        return self._awaited(tasks, crated=False)

    def _awaited(self, tasks: list[_Task], *, crated: bool) -> list[_Task]:
        staffed = time.monotonic()
        while not (ended := [task for task in tasks if task.ended]):
            if time.monotonic() - staffed > self.patience:
                raise RunError(f"the cluster has had no worker for {self.patience:g} s; start some, or raise `timeout`")
            self._send(crated)
            with suppress(TimeoutError):
                self.client.sync(self._fetch, tasks, callback_timeout=self.patience + 1)
            for task in [one for one in self._running if one.outcome is not None or one.future.status == "cancelled"]:
                del self._running[task]
                if task.outcome is None:
                    self._restart(task)
            if not any(task.ended for task in tasks):
                keep_time()
                staffed = time.monotonic() if self._count() else staffed
        return ended

    def result(self, task: _Task) -> tuple[list[Any], float]:
        from distributed import KilledWorker

        self._awaited([task], crated=True)
        self._running.pop(task, None)
        try:
            outcome = task.outcome or task.future.result()
        except KilledWorker:
            raise WorkerKilledError from None
        if isinstance(outcome, str):
            raise RunError(f"a worker has {outcome} of tiltmc, and this process {self._version}; install the same")
        results, seconds = pickle.loads(outcome[task.place])
        return results, seconds

    def cancel(self, task: _Task) -> None:
        self._running.pop(task, None)
        task.future = None  # Dask drops a crate once no task refers to it
        if task in self._unsent:
            self._unsent.remove(task)

    def close(self) -> None:
        self._greetings.clear()
        if self._published and self.client.status == "running":
            with suppress(OSError):
                self.client.set_metadata(self._name, None)
