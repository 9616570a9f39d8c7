"""Install as a stranger would, and run the example outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*words, cwd):
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_example_runs_with_and_without_the_fast_extra(tmp_path, source):
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, copy, cwd=tmp_path)
        url = next(tmp_path.glob("*.whl")).as_uri()
    else:
        for words in (
            ["init", "-q"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=", "commit", "-qm", "test"],
        ):
            run("git", *words, cwd=copy)
        url = "git+" + copy.as_uri().replace("file://", "file://localhost")
    venv.create(tmp_path / "venv", with_pip=True)
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    for extra, kernels in (("", "numpy"), ("[fast]", "compiled")):
        run(scripts / "pip", "install", "-q", f"tiltmc{extra} @ {url}", cwd=tmp_path)
        (tmp_path / "basket.toml").write_text(run(scripts / "tiltmc", "example", "basket", cwd=tmp_path))
        result = json.loads(run(scripts / "tiltmc", "run", "basket.toml", "--json", cwd=tmp_path))
        assert result["diagnostics"]["kernels"] == kernels
        assert abs(result["value"] - 0.560478) <= 4.5 * result["stderr"] <= 2e-4


def install_and_test(package, folder):
    """Install a plugin beside this environment, and run its own tests."""
    run(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder / "site", package, cwd=folder)
    environment = os.environ | {"PYTHONPATH": str(folder / "site")}
    return subprocess.run([sys.executable, "-m", "pytest", "-q", "tests"], cwd=package, env=environment).returncode


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["model", "payoff", "measure", "optimizer", "estimator", "sampler", "executor"])
def test_a_new_plugin_installs_and_passes_its_tests(kind, tmp_path):
    run(sys.executable, "-m", "tiltmc", "new-plugin", "my-first", "--kind", kind, cwd=tmp_path)
    assert install_and_test(tmp_path / "my-first", tmp_path) == 0


@pytest.mark.slow
def test_the_sample_package_installs_and_is_tuned_by_the_built_in_optimizers(tmp_path):
    assert install_and_test(shutil.copytree(ROOT / "docs/examples/tiltmc-gamma", tmp_path / "package"), tmp_path) == 0


@pytest.mark.slow
def test_every_dependency_works_at_its_lower_bound(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        one for name in ("fast", "dask", "plot", "excel", "sbml") for one in project["optional-dependencies"][name]
    ]
    lowest = [wanted.replace(">=", "==") for wanted in project["dependencies"] + extras]
    assert all("==" in pin for pin in lowest)
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    venv.create(tmp_path / "venv", with_pip=True)
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    run(scripts / "pip", "install", "-q", "--no-compile", *lowest, copy, cwd=tmp_path)

    def result(example, *words):
        (tmp_path / "job.toml").write_text(run(scripts / "tiltmc", "example", example, cwd=tmp_path))
        return json.loads(run(scripts / "tiltmc", "run", "job.toml", "--json", *words, cwd=tmp_path))

    workbook = "import openpyxl; book = openpyxl.Workbook(); book.active.append([50] * 40); book.save('spots.xlsx')"
    run(scripts / "python", "-c", workbook, cwd=tmp_path)
    basket = result("basket", "--set", "model.spot={file='spots.xlsx'}", "--checkpoint", "kept", "--report", "r.html")
    assert (basket["diagnostics"]["kernels"], basket["warnings"]) == ("compiled", [])
    assert abs(basket["value"] - 0.560478) <= 4.5 * basket["stderr"] <= 2e-4
    assert result("beam", "--set", "executor=processes", "--workers", "1")["reliable"]
    for words in (["run"], ["describe"], ["sweep", "job.toml"], ["run", "job.toml", "--workers", "0"], ["walk"], []):
        done = subprocess.run([scripts / "tiltmc", *words], cwd=tmp_path, capture_output=True, text=True)
        assert "Usage:" in done.stdout + done.stderr, done.stderr
        assert done.returncode == 2 or not words
