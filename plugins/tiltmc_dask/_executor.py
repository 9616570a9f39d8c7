import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any
from uuid import uuid4

import attrs

from tiltmc import JobError, Mapper, RunError, component, keep_time, key
from tiltmc_dask._local import local_cluster
from tiltmc_methods import in_groups, usable_cores

_SECONDS_TO_START = 60.0  # a worker imports NumPy, SciPy and Dask, which is slow on a busy machine
_SECONDS_BETWEEN_COUNTS = 2.0  # each count is a round trip to the scheduler
_MOST_RESTARTS = 3  # during one task; more than that is someone who wants the run to stop
# Each connection otherwise keeps its last 1,000 messages, and every task's message holds the job.
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 4}


def _portable_task() -> Callable[..., Any]:
    """Return a function that is pickled whole, so that it can report that tiltmc is missing where it runs."""

    def task(wanted: str, payload: bytes, items: list[Any]) -> Any:
        from importlib import metadata

        found = next((one.version for one in metadata.distributions(name="tiltmc")), "no version")
        if found != wanted:
            return found
        from tiltmc_methods import work

        return work(payload, items)

    return task


@attrs.define(eq=False)
class _Task:
    call: Callable[[], Any]
    future: Any


@attrs.define(eq=False)
class _Pool:
    client: Any
    most: int | None
    patience: float
    _version: str = attrs.field(factory=lambda: version("tiltmc"))
    _threads: int = 0
    _counted: float = -_SECONDS_BETWEEN_COUNTS

    def _count(self) -> int:
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._threads, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return self._threads

    @property
    def workers(self) -> int:
        return max(min(self._count(), self.most or self._count()), 1)

    def _start(self, call: Callable[[], Any]) -> Any:
        return self.client.submit(call, key=f"tiltmc-{uuid4().hex}")  # Dask merges calls with one key

    def submit(self, payload: bytes, items: list[Any]) -> _Task:
        call = partial(_portable_task(), self._version, payload, items)  # or Dask would read the items as tasks
        return _Task(call, self._start(call))

    def _fetched(self, task: Any) -> Any:
        """Wait a second for an outcome. `task.result` alone logs a traceback if the worker dies during the fetch."""

        async def fetch() -> list[Any]:
            return await self.client.gather([task], errors="skip", asynchronous=True)

        outcomes = self.client.sync(fetch, callback_timeout=1)
        return outcomes[0] if outcomes else task.result(timeout=1)

    def result(self, task: _Task) -> tuple[list[Any], float]:
        for _ in range(_MOST_RESTARTS):
            try:
                return self._result(task.future)
            except CancelledError:
                if self.client.status != "running":
                    raise
                task.future = self._start(task.call)
        raise RunError("the cluster keeps cancelling this run's tasks, as a restart does")

    def _result(self, task: Any) -> tuple[list[Any], float]:
        from distributed import KilledWorker

        staffed = time.monotonic()
        while time.monotonic() - staffed < self.patience:
            try:
                outcome = self._fetched(task)
            except KilledWorker:
                raise RunError(
                    "one block keeps killing its worker. The payoff may crash, or run out of memory."
                ) from None
            except TimeoutError:
                if task.status == "error":
                    raise
                keep_time()
                staffed = time.monotonic() if self._count() else staffed
            else:
                if isinstance(outcome, str):
                    raise RunError(
                        f"a worker has {outcome} of tiltmc, and this process {self._version}; install the same"
                    )
                return outcome
        raise RunError(f"the cluster has had no worker for {self.patience:g} s; start some, or raise `timeout`")

    def cancel(self, task: _Task) -> None:
        task.future.release()


@component
class Dask:
    """A Dask cluster: the user's own, or else one on this machine that lasts for the run."""

    address: str | None = key("That of the scheduler, such as tcp://10.0.0.5:8786.", default=None)
    client: Any = key("From Python, a `distributed.Client`, which is left open.", default=None)
    workers: int | None = key(
        "How many to start; one for each usable core if absent. On the user's cluster, the most to keep busy.",
        default=None,
        least=1,
        most=100_000,
    )
    timeout: float = key(
        "The seconds to wait for the user's scheduler, and for a worker if it has none.", default=8.0, above=0
    )

    def __attrs_post_init__(self) -> None:
        if self.client is not None and (self.address is not None or not hasattr(self.client, "submit")):
            raise JobError("expected a distributed.Client, and no `address`", "client")

    @classmethod
    def adopt(cls, given: Any) -> "Dask | None":
        return cls(client=given) if hasattr(given, "scheduler_info") and hasattr(given, "submit") else None

    def check(self, model: Any) -> None:
        if not find_spec("distributed"):
            raise JobError("'dask' needs its extra. Install it with: pip install 'tiltmc[dask]'")
        if self.client is not None and self.client.status in ("closing", "closed"):
            raise JobError("the client is closed; open another", "client")

    @contextmanager
    def open(self) -> Iterator[Mapper]:
        import dask
        from distributed import Client

        client, own = self.client, self.client is None and self.address is None
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_SHORT_LOGS if client is None else {}))
            address = stack.enter_context(local_cluster(self.workers or usable_cores())) if own else self.address
            try:
                client = client or stack.enter_context(Client(address, timeout=self.timeout, set_as_default=False))
            except (OSError, ValueError) as error:
                raise RunError(f"cannot reach a Dask scheduler at {address}: {error}") from None
            try:
                yield partial(in_groups, _Pool(client, self.workers, _SECONDS_TO_START if own else self.timeout))
            except CancelledError:
                raise RunError("the connection to the Dask scheduler was lost") from None
