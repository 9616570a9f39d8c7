"""A cluster on this machine's loopback address alone.

The scheduler runs in this process, and the workers close when they lose it. They are started as commands, because
`multiprocessing` would run the user's script again in each.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HOST = "127.0.0.1"
# The profiler and the fast clocks feed a dashboard that is off, at the cost of the workers' cores.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Give the address of a new scheduler, whose workers are starting."""
    import dask
    import psutil
    from distributed import LocalCluster

    settings = {
        "host": _HOST,
        "protocol": "tcp://",
        "dashboard_address": f"{_HOST}:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set(_UNWATCHED),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **settings) as cluster,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", _HOST, "--no-dashboard", "--dashboard-address", f"{_HOST}:0", "--death-timeout", "10"]
        command += ["--nworkers", str(workers), "--nthreads", "1", "--memory-limit", "0", "--local-directory", folder]
        unwatched = {f"DASK_{name.upper().replace('.', '__')}": str(value) for name, value in _UNWATCHED.items()}
        environment = os.environ | unwatched | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, start_new_session=True) as nanny:
            try:
                yield cluster.scheduler_address
            finally:
                with suppress(psutil.NoSuchProcess):
                    for process in [top := psutil.Process(nanny.pid), *top.children(recursive=True)]:
                        with suppress(psutil.NoSuchProcess):
                            process.kill()
