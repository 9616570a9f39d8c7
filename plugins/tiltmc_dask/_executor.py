from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from tiltmc import JobError, Mapper, RunError, component, key
from tiltmc_dask._local import local_cluster
from tiltmc_dask._pool import Cluster
from tiltmc_methods import Pooled, usable_cores

_SECONDS_TO_START = 60.0  # a worker imports NumPy, SciPy and Dask, which is slow on a busy machine
_SCHEDULER_COST = 1e-3  # seconds for each task, which the driver cannot measure if the scheduler is elsewhere
# Each connection otherwise keeps its last 1,000 messages, and every task's message holds the job.
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 4}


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
        workers = self.workers or (usable_cores() if own else None)
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_SHORT_LOGS if client is None else {}))
            address = stack.enter_context(local_cluster(workers or 1)) if own else self.address
            try:
                client = client or stack.enter_context(Client(address, timeout=self.timeout, set_as_default=False))
            except (OSError, ValueError) as error:
                raise RunError(f"cannot reach a Dask scheduler at {address}: {error}") from None
            try:
                pool = Cluster(client, workers, _SECONDS_TO_START if own else self.timeout, own)
                stack.callback(pool.close)
                pool.greet()
                yield Pooled(pool, _SCHEDULER_COST)
            except CancelledError:
                raise RunError("the connection to the Dask scheduler was lost") from None
