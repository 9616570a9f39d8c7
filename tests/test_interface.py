import json
import lzma
import math
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tiltmc
from interface import lines, pinned
from support import shared

STORED = Path(__file__).with_name("format-1")
# The search for missed regions that follows these methods' samples is not stored.
SEARCHED_AFRESH = {"named": 8, "quantile": 8}


def test_the_interface_only_grows():
    # A key that was required may become optional.
    keys = {line.partition(" = ")[0] for line in lines()}
    assert {line for line in pinned() - set(lines()) if line.removesuffix(" required") not in keys} == set(), (
        "a promise was broken"
    )
    assert set(lines()) - pinned() == set(), "if these are meant to be public, run: python tests/interface.py"


def test_a_job_a_result_and_a_checkpoint_of_format_1_open(tmp_path):
    saved = tiltmc.Result.load(STORED / "result.json")
    assert saved.to_dict().items() >= json.loads((STORED / "result.json").read_text()).items()
    for again in (tiltmc.run(saved.job), tiltmc.run(STORED / "job.toml", start_from=saved, optimizer="fixed", seed=2)):
        assert abs(again.value - saved.value) <= 4.5 * math.hypot(again.stderr, saved.stderr) <= 0.03 * saved.value
    # With so small a budget, only the stored samples can give this answer.
    checkpoint = shutil.copy(STORED / "run.checkpoint", tmp_path)
    resumed = tiltmc.run(STORED / "job.toml", checkpoint=checkpoint, max_evaluations=100)
    assert (resumed.samples, resumed.value) == (saved.samples, pytest.approx(saved.value, rel=1e-12))


@pytest.mark.parametrize("file", sorted(STORED.glob("auto/*.json")), ids=lambda file: file.stem)
def test_each_method_of_auto_goes_on_from_its_checkpoint_of_format_1(file, tmp_path):
    saved, blocks = tiltmc.Result.load(file), []
    assert saved.to_dict().items() >= json.loads(file.read_text()).items()
    (checkpoint := tmp_path / "run").write_bytes(lzma.decompress(file.with_suffix(".checkpoint.xz").read_bytes()))
    counting = shared(lambda function, items: (blocks.append(item) or function(item) for item in items))
    kept = tiltmc.run(saved.job, checkpoint=checkpoint, executor=counting)
    assert (kept.samples, kept.value) == (saved.samples, pytest.approx(saved.value, rel=1e-12))
    assert len(blocks) <= SEARCHED_AFRESH.get(file.stem, 0)
    more = tiltmc.run(saved.job, checkpoint=checkpoint, rel_tol=0.45 * (saved.interval[1] / saved.value - 1))
    assert more.reliable
    assert more.samples > saved.samples
    assert abs(more.value - saved.value) <= 4.5 * saved.stderr + abs(saved.bias or 0) <= 0.4 * saved.value


@pytest.mark.parametrize("file", sorted(STORED.glob("kinds/*.json")), ids=lambda file: file.stem)
def test_each_kind_of_run_opens_with_all_its_work(file, tmp_path):
    saved, blocks = tiltmc.Result.load(file), []
    assert saved.to_dict().items() >= json.loads(file.read_text()).items()
    (checkpoint := tmp_path / "run").write_bytes(lzma.decompress(file.with_suffix(".checkpoint.xz").read_bytes()))
    counting = shared(lambda function, items: (blocks.append(item) or function(item) for item in items))
    kept = tiltmc.run(saved.job, checkpoint=checkpoint, executor=counting)
    assert (kept.samples, kept.value, len(blocks)) == (saved.samples, pytest.approx(saved.value, rel=1e-12), 0)


def test_a_pickled_result_of_format_1_opens():
    result = pickle.loads((STORED / "result.pickle").read_bytes())
    assert result.to_dict().items() >= json.loads((STORED / "result.json").read_text()).items()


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
