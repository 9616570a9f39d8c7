import csv
import errno
import json
import signal
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import jsonschema
import pytest
import typer
from typer.testing import CliRunner

from support import command
from tiltmc._cli import app
from tiltmc._config.registry import catalog

EXAMPLES = sorted((Path(__file__).parents[2] / "docs/examples").glob("*.toml"))


@pytest.fixture
def job(tmp_path):
    (path := tmp_path / "job.toml").write_text(command("example", "basket").stdout.replace("1e-4", "1e-3"))
    return path


def test_run_prints_a_summary(job):
    done = command("run", job)
    assert done.exit_code == 0
    assert done.stdout.startswith("value     0.56")
    assert "converged, reliable" in done.stdout


def test_json_output_and_changes(job, tmp_path):
    changes = [
        "--set",
        "payoff.strike=45",
        "--set",
        "sampler=sobol",
        "--set",
        "sampler.scrambles=8",
        "--set",
        "samples=4096",
    ]
    done = command("run", job, "--json", "--output", tmp_path / "out.json", "--workers", 2, *changes)
    result = json.loads(done.stdout)
    assert result == json.loads((tmp_path / "out.json").read_text())
    assert result["value"] == pytest.approx(7.20982, abs=0.01)
    assert result["job"]["sampler"] == {"type": "sobol", "scrambles": 8}
    assert (result["samples"], result["job"]["executor"]["workers"]) == (4096, 2)


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        (["payoff.strik=1"], 2, "payoff.strik: unknown key"),
        (["nonsense"], 2, "KEY=VALUE"),
        (["seed.x=1"], 2, "not a table"),
        (['payoff={type="expression", value="log(x[0] - 50)"}'], 1, "NaN"),
        (["rel_tol=1e-9", "max_evaluations=5000"], 3, "[budget]"),
        (["estimator=crude", "samples=1000", "payoff.strike=90"], 3, "[no-hits]"),
    ],
)
def test_exit_statuses(job, changes, status, message):
    done = command("run", job, *(word for change in changes for word in ("--set", change)))
    assert done.exit_code == status
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert bool(done.stdout) == (status == 3)


def test_a_bad_output_path_is_found_before_the_run(job, tmp_path):
    text = job.read_text()
    for output in (tmp_path / "missing" / "out.json", tmp_path, job):
        done = command("run", job, "--output", output)
        assert (done.exit_code, done.stdout) == (2, "")
    assert job.read_text() == text


def test_list_and_describe():
    assert "saa-newton" in command("list").stdout
    assert "barrier.lower" in command("describe", "call").stdout
    assert "max_seconds" in command("describe", "job").stdout
    for words in (("describe", "cal"), ("example", "baskt")):
        assert command(*words).exit_code == 2
        assert "Did you mean" in command(*words).stderr


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_is_listed_fits_the_schema_and_gives_the_value_it_states(path):
    assert path.stem in command("example").stdout
    jsonschema.validate(tomllib.loads(path.read_text()), json.loads(command("schema").stdout))
    done = command("run", path, "--json")
    result = json.loads(done.stdout)
    stated = path.read_text().splitlines()[0].split()[-1].rstrip(".")
    rounding = 10.0 ** (int(([*stated.split("e"), "0"])[1]) - len(stated.split("e")[0].partition(".")[2]))
    assert done.exit_code == 0
    assert abs(result["value"] - float(stated)) <= 2.2 * (result["interval"][1] - result["value"]) + rounding


def test_the_schema_rejects_an_unknown_key(job):
    table = tomllib.loads(job.read_text())
    table["model"]["volatility"] = 1
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(table, json.loads(command("schema").stdout))


def test_compare_runs_every_method_that_applies(tmp_path):
    (path := tmp_path / "job.toml").write_text(command("example", "digital").stdout)
    rows = json.loads(command("compare", path, "--json", "--set", "samples=8192").stdout)
    assert {row["method"]["estimator"] for row in rows} >= {"auto", "crude", "online", "sequential", "splitting"}
    assert {row["method"].get("optimizer") for row in rows} >= {"mode", "robust-sa", "cross-entropy"}
    for row in rows:
        assert abs(row["value"] - 0.0596579) <= 4.5 * row["stderr"] <= 0.02
        assert row["speed_up"] > 0
    assert "speed-up" in command("compare", path, "--set", "samples=512").stdout.splitlines()[0]


INTERRUPTED = """
import signal, sys, tiltmc._engine.blocks
from tiltmc._cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
def report(self, estimate=None):
    if estimate is not None and estimate.samples == 8192:
        print("sampling", file=sys.stderr, flush=True)
tiltmc._engine.blocks.BlockRunner.report = report
main()
"""


@pytest.mark.slow
def test_ctrl_c_prints_the_partial_result(job):
    words = [sys.executable, "-c", INTERRUPTED, "run", job, "--json", "--set", "rel_tol=1e-12"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline() == "sampling\n"
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    result = json.loads(output)
    assert (process.returncode, result["status"]) == (130, "interrupted")
    assert result["value"] == pytest.approx(0.56048, abs=0.01)
    assert "Traceback" not in errors


PLUGIN = """
import sys, warnings, tiltmc

class Leaving:
    def values(self, paths):
        sys.exit(0)

@tiltmc.hookimpl
def tiltmc_register(registry):
    registry.add("payoff", "NAME", Leaving)
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))
    (path := tmp_path / "mine.py").write_text(PLUGIN.replace("NAME", "leaving"))
    return path


@pytest.mark.parametrize("name", ["mine.py", "spot.csv", "start.json", "link.csv"])
def test_no_output_overwrites_an_input(job, plugin, name):
    Path("spot.csv").write_text("50\n" * 40)
    Path("link.csv").symlink_to("spot.csv")
    assert command("run", job, "--output", "start.json").exit_code == 0
    before, changes = Path(name).read_bytes(), ['model.spot={file="spot.csv"}', "start_from=start.json"]
    sets, overs = ([word for change in changes for word in (option, change)] for option in ("--set", "--over"))
    for words in (
        *(["run", job, *sets, option] for option in ("--output", "--report", "--checkpoint")),
        ["sweep", job, *sets, "--over", "seed=1,2", "--output"],
        ["sweep", job, *overs, "--output"],
    ):
        done = command(*words, name, "--plugin", plugin)
        assert (done.exit_code, Path(name).read_bytes()) == (2, before)
        assert "would overwrite" in done.stderr


def test_a_plugin_that_exits_is_an_error(job, plugin):
    done = command("run", job, "--plugin", plugin, "--set", "payoff=leaving")
    assert (done.exit_code, "sys.exit(0)" in done.stderr) == (1, True)
    plugin.write_text("raise SystemExit(0)")
    done = command("run", job, "--plugin", plugin)
    assert (done.exit_code, "cannot be loaded: SystemExit" in done.stderr) == (2, True)


@pytest.mark.filterwarnings("default::tiltmc.PluginWarning")
def test_a_warning_is_one_plain_line(plugin):
    plugin.write_text(PLUGIN.replace("NAME", "call"))
    (line,) = command("list", "--plugin", plugin).stderr.splitlines()
    assert line.startswith("warning: both tiltmc_finance and")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_output_keeps_its_permissions(job, tmp_path, mode):
    (output := tmp_path / "out.json").touch()
    output.chmod(mode)
    assert command("run", job, "--output", output).exit_code == 0
    assert output.stat().st_mode & 0o777 == mode


def test_an_output_has_the_format_that_its_name_says(job, tmp_path):
    done = command("run", job, "--json", "--output", tmp_path / "r.csv")
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert float(row["value"]) == json.loads(done.stdout)["value"]
    assert command("run", job, "--output", tmp_path / "r.xlsx").exit_code == 2


def test_a_result_is_not_taken_for_a_job(job, tmp_path):
    assert command("run", job, "--set", "executor.workers=1", "--output", tmp_path / "r.json").exit_code == 0
    assert "this is a result" in command("run", tmp_path / "r.json").stderr


def test_a_resumed_run_says_so(job, tmp_path):
    first, second = (command("run", job, "--checkpoint", tmp_path / "c").stderr for _ in range(2))
    assert (first, second) == ("", f"resuming from {tmp_path / 'c'}\n")


def test_the_version():
    assert command("--version").stdout == f"tiltmc {version('tiltmc')}\n"


@pytest.mark.parametrize(("verb", "code"), [(["run"], errno.ENOSPC), (["sweep", "--over", "seed=1,2"], errno.EPIPE)])
def test_a_result_is_saved_though_it_cannot_be_printed(job, tmp_path, monkeypatch, verb, code):
    def failing(text, err):
        if not err:
            raise OSError(code, "the device is full")
        echo(text, err=True)

    echo = typer.echo
    monkeypatch.setattr(typer, "echo", failing)
    done = command(*verb, job, "--output", tmp_path / "saved.csv")
    assert done.exit_code == 1
    assert done.stderr == "error: cannot print: the device is full\n" * (code == errno.ENOSPC)
    assert float(next(csv.DictReader((tmp_path / "saved.csv").read_text().splitlines()))["value"]) > 0.5


def test_a_result_is_printed_though_it_cannot_be_saved(job, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "the device is full")

    monkeypatch.setattr("os.fsync", full)
    done = command("run", job, "--output", tmp_path / "saved.json")
    assert (done.exit_code, "0.56" in done.stdout, "cannot write" in done.stderr) == (1, True, True)


def test_what_the_terminal_cannot_encode_is_escaped(job):
    done = CliRunner(charset="cp1252").invoke(app, ["run", str(job), "--set", "model.\u03b1=1"])
    assert (done.exit_code, "model.\\u03b1" in done.stderr) == (2, True)
