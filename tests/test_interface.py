import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tiltmc
from interface import lines, pinned

STORED = Path(__file__).with_name("format-1")


def test_the_interface_only_grows():
    assert pinned() - set(lines()) == set(), "a promise was broken"
    assert set(lines()) - pinned() == set(), "if these are meant to be public, run: python tests/interface.py"


def test_a_job_a_result_and_a_checkpoint_of_format_1_open(tmp_path):
    saved = tiltmc.Result.load(STORED / "result.json")
    assert saved.to_dict().items() >= tiltmc._files.jobs.read_table(STORED / "result.json").items()
    for again in (tiltmc.run(saved.job), tiltmc.run(STORED / "job.toml", start_from=saved, optimizer="fixed", seed=2)):
        assert abs(again.value - saved.value) <= 4.5 * math.hypot(again.stderr, saved.stderr) <= 0.03 * saved.value
    # With so small a budget, only the stored samples can give this answer.
    checkpoint = shutil.copy(STORED / "run.checkpoint", tmp_path)
    resumed = tiltmc.run(STORED / "job.toml", checkpoint=checkpoint, max_evaluations=100)
    assert (resumed.samples, resumed.value) == (saved.samples, pytest.approx(saved.value, rel=1e-12))


def test_importing_loads_nothing_heavy_and_changes_no_global_state():
    code = """
import logging, os, signal, sys, warnings, numpy
def state():
    return repr([dict(os.environ), numpy.geterr(), numpy.random.get_state(), warnings.filters, logging.root.handlers,
                 signal.getsignal(signal.SIGINT), sys.path])
before = state()
from tiltmc import *
import tiltmc_finance, tiltmc_methods, tiltmc_processes, tiltmc_dask, tiltmc_fast
assert state() == before
print(sorted({"numba", "scipy.stats", "dask", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
