"""A book of small options, beside the same jobs run one by one in a warm process."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from timing import ONE_THREAD, clocked, figure, heading, row

import tiltmc
from support import MARKET, gaussian

JOBS = 500
BOOKS = {"European": ({}, {}), "Asian, 52 dates": ({"dates": 52}, {"average": "arithmetic"})}


def _written(folder, model, keys):
    for at in range(JOBS):
        payoff = {"type": ("call", "put")[at % 2], "strike": 70 + at * 0.15, **keys}
        job = {"model": MARKET | model | {"vol": 0.15 + 0.05 * (at % 5)}, "payoff": payoff, "rel_tol": 1e-3, "seed": at}
        (folder / f"{at:03}.json").write_text(json.dumps(job))
    return sorted(folder.iterdir())


def _book(folder, workers):
    """Return the command's seconds, the megabytes of all its processes after each row, and the rows' values."""
    words = ["run", folder, "--workers", str(workers), "--output", folder / "book.csv"]
    start, memory = time.perf_counter(), []
    with psutil.Popen([sys.executable, "-m", "tiltmc", *words], stdout=subprocess.PIPE) as driver:
        for rows, _ in enumerate(driver.stdout):
            if rows in (JOBS // 5, JOBS - 10):
                with suppress(psutil.NoSuchProcess):
                    memory.append(sum(one.memory_info().rss for one in (driver, *driver.children(True))) / 2**20)
    seconds, table = time.perf_counter() - start, csv.DictReader((folder / "book.csv").read_text().splitlines())
    return seconds, memory, [(float(one["value"]), float(one["stderr"])) for one in table]


def _compared(options):
    with tempfile.TemporaryDirectory() as name:
        files = _written(folder := Path(name), *BOOKS[options])
        for file in files[:: JOBS // 10 - 1]:
            tiltmc.run(file, executor=ONE_THREAD)
        start = time.perf_counter()
        alone = [(result.value, result.stderr) for result in (tiltmc.run(file, executor=ONE_THREAD) for file in files)]
        warm, books = time.perf_counter() - start, [_book(folder, workers) for workers in (1, 2)]
    for workers, (seconds, memory, rows) in enumerate(books, 1):
        ratios = f"{seconds / warm:.2f}", f"{books[0][0] / seconds:.2f}"
        row(
            options,
            figure(warm),
            workers,
            figure(seconds),
            *ratios,
            *map(round, memory),
            "yes" if rows == alone else "NO",
        )


def _waiting(x):
    time.sleep(0.04)
    return x[:, 0]


def waiting_jobs():
    """Jobs that need no core show what the book itself allows, whatever else the machine is doing."""
    method = {"type": "crude", "search": False}
    job = {"model": gaussian(), "payoff": _waiting, "estimator": method, "samples": 256, "seed": 1}
    alone = JOBS * clocked(lambda: tiltmc.run(job, executor=ONE_THREAD))
    seconds = []
    for workers in (1, 2):
        start = time.perf_counter()
        tiltmc.run_many([job] * JOBS, executor={"type": "processes", "workers": workers})
        seconds.append(last := time.perf_counter() - start)
        ratios = f"{last / alone:.2f}", f"{seconds[0] / last:.2f}"
        row("jobs that sleep", figure(alone), workers, figure(last), *ratios, "", "", "")


def main():
    memory = "MB at row 100", "MB at row 490"
    heading("options", "one by one, s", "workers", "book, s", "ratio", "gain on one worker", *memory, "equal bits")
    for options in BOOKS:
        _compared(options)
    waiting_jobs()
