"""Trouble with numba costs time, never the run. The private parts of numba and SciPy that we use are there."""

from importlib.resources import files
from pathlib import Path

import numba
import numpy as np
import pytest

from support import assert_matches, codes, expression, gaussian, solve
from tiltmc._config.registry import catalog
from tiltmc_fast._compile import bare_kernel, kernel


def doubled(number):
    return 2 * number


def test_numpy_does_the_work_of_a_kernel_that_cannot_be_loaded(tmp_path, monkeypatch):
    (tmp_path / "broken_kernels.py").write_text("raise SystemError('numba needs an older NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(catalog(), "kernels", dict.fromkeys(catalog().kernels, "broken_kernels:any"))
    result = solve(gaussian(2), expression("x[0] ** 2"), estimator="crude", samples=2**19)
    assert_matches(result, 1, 0.01)
    assert (codes(result), len(result.warnings), result.diagnostics["kernels"]) == ({"no-kernels"}, 1, "numpy")


def test_a_damaged_cache_is_written_again_and_one_that_cannot_be_written_is_a_warning(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(doubled)(1) == 2
    for pattern in ("*.nbi", "*.nbc"):
        next(Path(tmp_path).rglob(pattern)).write_bytes(b"")
        assert kernel(doubled)(1) == 2
        assert (again := kernel(doubled))(1) == 2
        assert again.stats.cache_hits, "numba no longer takes its cache from `_cache`: see tiltmc_fast/_compile.py"
    monkeypatch.setattr("os.replace", full)
    with pytest.warns(UserWarning, match="cannot save compiled kernels"):
        assert kernel(doubled)(1.5) == 3


def test_numba_still_compiles_without_counting_references():
    def allocating(size):
        return np.empty(size)

    advice = "numba's private option `_nrt` has gone or changed: make `bare_kernel` the same as `kernel`"
    assert hasattr(numba.core.options.DefaultOptions, "_nrt"), advice
    with pytest.raises(numba.TypingError):
        bare_kernel(allocating)(1)


def test_scipy_still_ships_its_direction_numbers():
    table = files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    assert table.is_file(), "SciPy has moved its private table of Joe and Kuo: see `_joe_kuo` in samplers/sobol.py"
    with table.open("rb") as file, np.load(file) as arrays:
        assert {"poly", "vinit"} <= set(arrays), "SciPy has renamed the arrays that `_joe_kuo` reads"
