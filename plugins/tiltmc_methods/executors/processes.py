import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

import attrs

from tiltmc import Mapper, RunError, component, key
from tiltmc_methods.executors.remote import Pooled, WorkerKilledError, work
from tiltmc_methods.executors.threads import usable_cores

_MOST_DEATHS = 3

_held = [b""]  # in a worker, the payload that it was last sent


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _rebuilt(kind: type[BaseException], arguments: tuple[object, ...], state: dict[str, object]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    vars(error).update(state)
    return error


class _CarriedError(Exception):
    """Arrives as the error that it holds, made without calling that error's own `__init__`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(error := self.args[0]), error.args, vars(error))


def _travels(sent: Exception, error: Exception) -> bool:
    import cloudpickle

    try:
        return str(cloudpickle.loads(cloudpickle.dumps(sent))) == str(error)
    except Exception:
        return False


def _work(payload: bytes | None, items: list[Any]) -> tuple[list[Any], float]:
    """Raise only what the parent can unpickle. Anything else would look like the death of the worker."""
    _held[0] = payload or _held[0]
    try:
        return work(_held[0], items)
    except Exception as error:
        if _travels(error, error):
            raise
        carried = _CarriedError(error)
        raise (carried if _travels(carried, error) else RunError(f"{type(error).__name__}: {error}")) from error


def _worker() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))


@attrs.define(eq=False)
class _Task:
    payload: bytes
    items: list[Any]
    worker: Any = None
    future: Any = None
    deaths: int = 0


@attrs.define(eq=False)
class _Pool:
    """Each worker is a pool of its own, as a death breaks a whole pool."""

    workers: int
    queues: dict[Any, list[Any]] = attrs.field(factory=dict)
    held: dict[Any, bytes] = attrs.field(factory=dict)

    def _retire(self, worker: Any) -> None:
        self.queues.pop(worker, None)
        self.held.pop(worker, None)
        worker.shutdown(kill_workers=True)

    def _start(self, task: _Task) -> _Task:
        for futures in self.queues.values():
            futures[:] = [future for future in futures if not future.done()]
        if len(self.queues) < self.workers:
            self.queues[_worker()] = []
        task.worker = min(self.queues, key=lambda worker: len(self.queues[worker]))
        try:
            news = None if self.held.get(task.worker) == task.payload else task.payload
            task.future, self.held[task.worker] = task.worker.submit(_work, news, task.items), task.payload
        except BrokenProcessPool:
            self._retire(task.worker)
            return self._start(task)
        self.queues[task.worker].append(task.future)
        return task

    def submit(self, payload: bytes, items: list[Any]) -> _Task:
        return self._start(_Task(payload, items))

    def _restarted(self, task: _Task) -> bool:
        if not isinstance(task.future.exception(), BrokenProcessPool):
            return False
        self._retire(task.worker)
        task.deaths += 1
        return task.deaths <= _MOST_DEATHS and bool(self._start(task))

    def ended(self, tasks: list[_Task]) -> list[_Task]:
        while True:
            done = wait([task.future for task in tasks], return_when=FIRST_COMPLETED).done
            if ended := [task for task in tasks if task.future in done and not self._restarted(task)]:
                return ended

    def result(self, task: _Task) -> tuple[list[Any], float]:
        while self._restarted(task):
            pass
        if task.deaths > _MOST_DEATHS:
            raise WorkerKilledError
        return task.future.result()

    def cancel(self, task: _Task) -> None:
        """A task that is left to run is short, and closing the pool kills it."""

    def close(self) -> None:
        for worker in list(self.queues):
            self._retire(worker)


@component
class Processes:
    """Worker processes on this machine, for Python payoffs that hold the GIL. One that dies is replaced."""

    workers: int | None = key("How many; one for each usable core if absent.", default=None, least=1, most=1024)

    @contextmanager
    def open(self) -> Iterator[Mapper]:
        pool = _Pool(self.workers or usable_cores())
        try:
            yield Pooled(pool)
        finally:
            pool.close()
