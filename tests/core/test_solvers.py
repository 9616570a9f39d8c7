import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.stats import norm

from support import assert_matches, codes, command, event, gaussian, solve
from tiltmc import JobError, LimitState, Program, RunError

INPUTS = [{"name": "R", "dist": "normal", "mean": 5, "sd": 0.6}, {"name": "S", "dist": "normal", "mean": 4, "sd": 0.8}]
MODEL = {"type": "random-vector", "inputs": INPUTS}
PLAIN = {"estimator": {"type": "crude", "search": False}, "executor": {"type": "threads", "workers": 1}}
KEYS = {"outputs": ["gap"], "when": "gap < 0"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "runs").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "runs"))


def few(payoff, samples=32, model=MODEL, **settings):
    return solve(model, payoff, **{**PLAIN, "samples": samples, **settings})


def script(text, name="solve.sh"):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return f"./{name}"


def subtraction():
    Path("deck.inp").write_text("{{R}} {{ S }}\n")
    return script("""echo solving; awk '{printf "%.17g\\n\\n", $1 - $2}' "$1" """) + " deck.inp"


def logged(log="runs.jsonl"):
    return [entry for entry in map(json.loads, Path(log).read_text().splitlines()) if "inputs" in entry]


def test_a_limit_state_gets_the_inputs_that_it_names():
    inputs, seen = [INPUTS[0], INPUTS[1] | {"count": 2}, {"dist": "norm"}], []
    for g in (lambda S, R, gain=2: seen.append((R, S, gain)) or 1, lambda **all: seen.append(all) or 1):
        few(LimitState(g), 2, MODEL | {"inputs": inputs})
    assert (type(seen[0][0]), seen[0][1].shape, seen[0][2]) == (float, (2,), 2)
    assert list(seen[2]) == ["R", "S", "x"]
    assert seen[2]["x"][:3].tolist() == [seen[0][0], *seen[0][1]]


def test_auto_serves_a_limit_state_as_it_does_an_event():
    result = solve(MODEL, LimitState(lambda R, S: R - S + 3), rel_tol=0.1, executor=PLAIN["executor"])
    assert_matches(result, norm.cdf(-4), 0.05)
    assert result.diagnostics["runs"] == result.evaluations
    with pytest.raises(RunError, match="no law to draw from"):
        result.draw()


@pytest.mark.parametrize(
    ("g", "error", "words"),
    [
        (lambda R, load: 1 / 0, JobError, "`load` names no input"),
        (lambda *all: 1, JobError, "takes none of the inputs"),
        (lambda R, S: R < S, RunError, "expected one number"),
        (lambda R: np.nan, RunError, r"inputs were R = \d.*returned NaN"),
        (lambda R: {}["mesh"], KeyError, "mesh"),
    ],
)
def test_a_bad_limit_state_stops_the_job(g, error, words):
    with pytest.raises(error, match=words):
        few(LimitState(g))


@pytest.mark.parametrize(("on_error", "truth"), [("failure", 0.158655), ("safe", 0.158655 - 0.066807)])
def test_failed_runs_count_as_they_are_told_to_and_are_weighed(on_error, truth):
    result = few(LimitState(lambda x: 1 - x[0] if x[0] < 1.5 else 1 / 0, on_error=on_error), 2000, gaussian())
    assert abs(result.value - truth) < 4.5 * result.stderr < 0.04
    assert result.diagnostics["failed_probability"] == result.diagnostics["failed"] / 2000
    assert (result.reliable, codes(result)) == (False, {"failed-runs"})


def test_failed_runs_that_carry_little_leave_the_result_reliable_unless_a_pilot_saw_more():
    def run(g):
        return solve(gaussian(), LimitState(g, on_error="safe"), rel_tol=0.1, executor=PLAIN["executor"])

    far = run(lambda x: 3 - x[0] if x[0] < 4.5 else np.nan)
    assert "failed-runs" in codes(far)
    assert_matches(far, norm.cdf(-3) - norm.cdf(-4.5), 0.05)
    aside = run(lambda x: 4 - x[0] if x[0] > -2 else np.nan)
    assert not aside.reliable
    assert 0.01 < aside.diagnostics["failed_probability"] < 0.05


def test_ten_failures_at_the_start_stop_any_job():
    calls = []
    with pytest.raises(RunError, match=r"first 10 runs .* no licence"):
        few(LimitState(lambda R: calls.append(R) or sys.exit("no licence"), on_error="safe"))
    assert len(calls) == 10


def test_a_checkpoint_runs_no_solver_and_remembers_the_failed_runs():
    calls = []
    payoff = LimitState(lambda R, S: calls.append(R) or (R - S if S < 4.5 else np.nan), on_error="safe")
    first, again = (few(payoff, 64, checkpoint="job.checkpoint") for _ in range(2))
    assert len(calls) == 64
    assert (again.value, again.warnings) == (first.value, first.warnings)
    assert "failed-runs" in codes(again)


@pytest.mark.slow
def test_calls_go_to_processes_by_default_and_one_that_kills_its_worker_has_failed():
    parent = os.getpid()

    def g(R, S):
        return R - S if S < 5.5 or os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

    result = few(LimitState(g, on_error="failure"), 40, executor=None, log="runs.jsonl")
    assert result.value == few(event("R < S or S >= 5.5"), 40).value
    assert len(logged()) == 40
    assert result.diagnostics["failed"] == sum(entry["inputs"]["S"] >= 5.5 for entry in logged()) > 0


def test_a_program_is_driven_from_the_command_and_no_result_holds_it():
    job = {"model": MODEL, "payoff": {"type": "program", **KEYS}, "samples": 32, "seed": 1, **PLAIN}
    Path("job.json").write_text(json.dumps(job))
    flags = "--program", subtraction(), "--template", "deck.inp", "--log", "runs.jsonl", "--workers", 3
    done = command("run", "job.json", "--json", *flags)
    assert json.loads(done.stdout)["value"] == few(event("R < S")).value
    assert not any(word in done.stdout for word in ("solve.sh", "deck.inp", "runs.jsonl"))
    assert all(entry["outputs"]["gap"] == entry["inputs"]["R"] - entry["inputs"]["S"] for entry in logged())
    assert list(Path("runs").iterdir()) == []
    assert "0 done, 0 failed, 32 reused" in command("run", "job.json", *flags).stdout
    for words, message in (
        ((), "Give it with --program"),
        (("--set", "payoff.command=./solve.sh"), "payoff.command: unknown key"),
        (("--set", "payoff.log=other.jsonl"), "payoff.log: unknown key"),
        (("--set", "log=other.jsonl"), "log: unknown key"),
        ((*flags, "--log", "deck.inp"), "would overwrite"),
        ((*flags, "--output", "solve.sh"), "would overwrite"),
    ):
        refused = command("run", "job.json", *words)
        assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr


def test_a_template_keeps_its_other_bytes_and_the_inputs_arrive_as_json():
    Path("deck.inp").write_bytes(b"\xb5m {{1, 2}} {x}\r\n{{x[1]}}|{{R:10.3e}}|\r\n")
    with pytest.raises(RunError, match=r"(?s)Its folder is .*exit status 3.*singular matrix"):
        few(Program(script("cat >given; echo singular matrix >&2; exit 3"), templates="deck.inp", **KEYS))
    (kept,) = Path("runs").iterdir()
    given = json.loads((kept / "given").read_text())
    assert (kept / "deck.inp").read_bytes() == b"\xb5m {{1, 2}} {x}\r\n%r|%10.3e|\r\n" % (given["S"], given["R"])


def test_no_shell_reads_the_command_and_a_script_is_found_from_here():
    script("[ \"$1\" = '$(touch marked);{{R}}' ] && echo 1")
    assert few(Program("sh solve.sh '$(touch marked);{{R}}'", **KEYS), 2).diagnostics["failed"] == 0
    with pytest.raises(JobError, match="must be a word"):
        few(Program("./solve.sh", **KEYS), model=MODEL | {"inputs": [{"dist": "norm", "name": "$(touch marked)"}]})


@pytest.mark.parametrize(
    ("line", "numbers"),
    [
        ("1.5D+03, -.5\r", [1500, -0.5]),
        ("  2.\t1.0-100 ", [2, 1e-100]),
        *((line, None) for line in ("1 NaN", "1", "1,5 2,5", "1,,2", "1 ******", "1_0 2", "")),
    ],
)
def test_the_last_line_holds_the_outputs(line, numbers):
    program = Program(script(f"echo '{line}'"), outputs=["a", "b"], when="a < b", on_error="safe", log="runs.jsonl")
    few(program, 2)
    assert logged()[0].get("outputs") == (numbers and dict(zip("ab", numbers, strict=True)))


@pytest.mark.parametrize(
    ("deck", "keys", "error", "words"),
    [
        ("\n{{Q}}", {}, JobError, "line 2 of the template deck.inp has {{Q}}: no input"),
        ("{{R[0]}}", {}, JobError, "R is one number"),
        ("{{x[2]}}", {}, JobError, r"x\[0\] to x\[1\]"),
        ("{{R:d}}", {}, JobError, "Unknown format"),
        ("{{R:6.5f}}", {"on_error": "safe"}, RunError, "too narrow"),
        ("", {"when": "R < S"}, JobError, "at least one of the `outputs`"),
        ("", {"outputs": ["gap", "R"]}, JobError, "already named R"),
        ("", {"command": "./absent"}, JobError, "was not found"),
        ("", {"command": "./deck.inp"}, JobError, "not executable"),
        ("", {"command": "./solve.sh > out"}, JobError, "no shell"),
    ],
)
def test_a_bad_set_up_is_found_before_any_run(deck, keys, error, words):
    Path("deck.inp").write_text(deck)
    keys = {"command": script(f"touch {Path.cwd()}/ran; echo 1"), "templates": ["deck.inp"], **KEYS, **keys}
    with pytest.raises(error, match=words):
        few(Program(**keys))
    assert not Path("ran").exists()


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def test_a_timeout_ends_the_programs_children():
    with pytest.raises(RunError, match=r"timed out after 0\.5 seconds"):
        few(Program(script(f"sleep 100 & echo $! >{Path.cwd()}/child; wait"), timeout=0.5, **KEYS))
    wait_for(lambda: not is_running(int(Path("child").read_text())), 5)


def test_a_log_gives_its_seed_and_its_runs_and_survives_a_torn_line():
    calls = []
    payoff = LimitState(lambda R, S: calls.append(R) or R - S, log="runs.jsonl")
    first = few(payoff, seed=None)
    lines = Path("runs.jsonl").read_text().splitlines(keepends=True)
    Path("runs.jsonl").write_text("".join([lines[0], lines[-1], *lines[1:21], lines[21][:30]]))
    again = few(payoff, seed=None)
    assert (again.seed, again.value, again.evaluations, again.diagnostics["reused"]) == (
        first.seed,
        first.value,
        32,
        20,
    )
    assert (len(calls), len(logged())) == (44, 32)


def test_a_failed_run_in_the_log_is_repeated_only_under_stop():
    words = script(f"if [ -e {Path.cwd()}/mended ] || grep -q '\"S\": 3'; then echo 1; fi")
    failed = few(Program(words, on_error="safe", **KEYS), 8, log="runs.jsonl").diagnostics["failed"]
    Path("mended").touch()
    for on_error, counts in (("failure", [0, failed]), ("stop", [failed, 0]), ("safe", [0, 0])):
        found = few(Program(words, on_error=on_error, **KEYS), 8, log="runs.jsonl").diagnostics
        assert [found["runs"], found["failed"]] == counts
    assert failed


def test_a_log_is_refused_for_another_solver_and_left_as_it_is():
    words = subtraction()

    def run(words=words, model=MODEL, **keys):
        return few(Program(words, templates=["deck.inp"], **KEYS | keys), 2, model, log="runs.jsonl")

    run()
    assert run(when="gap < 1").diagnostics["reused"] == 2
    kept = Path("runs.jsonl").read_bytes()
    for change, part in (
        (lambda: run(f"{words} -v"), "the solver"),
        (lambda: run(outputs=["sag"], when="sag < 0"), "the outputs"),
        (lambda: run(model=MODEL | {"inputs": [*INPUTS, {"dist": "norm"}]}), "names"),
        (lambda: few(LimitState(lambda R: R), log="runs.jsonl"), "the solver"),
        (lambda: Path("deck.inp").write_text("{{S}} {{R}}") and run(), "the templates"),
        (lambda: subtraction() and script("echo 1") and run(), "the solver"),
    ):
        with pytest.raises(JobError, match=f"another solver: `.*{part}"):
            change()
    with pytest.raises(JobError, match="not a log of runs"):
        few(LimitState(lambda R: R), log="deck.inp")
    assert Path("runs.jsonl").read_bytes() == kept


def test_a_log_serves_one_job_at_a_time_and_one_function():
    with pytest.raises(JobError, match="another run is using the log"):
        few(LimitState(lambda R: few(LimitState(lambda R: R), log="a.jsonl")), log="a.jsonl")
    few(LimitState(lambda R: R - 1), log="b.jsonl")
    with pytest.raises(JobError, match="its code` has changed"):
        few(LimitState(lambda R: R - 2), log="b.jsonl")
    with pytest.raises(JobError, match="a log serves only"):
        few(event("R < S"), log="c.jsonl")


def test_progress_counts_the_runs(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr("tiltmc._results.progress._QUIET_SECONDS", 0)
    few(LimitState(lambda R, S: R - S), progress=True)
    assert "runs: 32 done, 0 failed, 0 reused" in capsys.readouterr().err


# It crashes and hangs at some inputs. While the file `hold` exists, it also hangs where R is small.
UNRULY = """
read R S <deck.inp
echo "$R" >>{here}/started
case $R in *1) echo diverged >&2; exit 1;; esac
if awk "BEGIN {{exit !($R > 6.3)}}" || {{ [ -e {here}/hold ] && awk "BEGIN {{exit !($R < 4.4)}}"; }}; then
    sleep 100 & echo $$ $! >>{here}/hanging; wait
fi
awk '{{printf "%.17g\\n", $1 - $2}}' deck.inp
"""


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["threads", "processes"])
def test_a_study_survives_crashes_hangs_an_interrupt_and_a_kill(executor):
    Path("deck.inp").write_text("{{R}} {{S}}\n")
    payoff = {"type": "program", "timeout": 3, "on_error": "failure", **KEYS}
    job = {"model": MODEL, "payoff": payoff, "samples": 128, "seed": 1, **PLAIN, "executor": executor}
    Path("job.json").write_text(json.dumps(job))
    words = [sys.executable, "-m", "tiltmc", "run", "job.json", "--json", "--template", "deck.inp", "--program"]
    words += [script(UNRULY.format(here=Path.cwd()))]

    def start(log, workers):
        keys = {"stdout": subprocess.PIPE, "env": os.environ | {"TMPDIR": tempfile.tempdir}}
        # A shell's background job ignores Ctrl-C, and so would its children.
        keys["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        return subprocess.Popen([*words, "--log", log, "--workers", str(workers)], **keys)

    def numbers(name):
        return Path(name).read_text().split() if Path(name).exists() else []

    whole = json.loads(start("whole.jsonl", 3).communicate()[0])
    errors = " ".join(entry.get("error", "") for entry in logged("whole.jsonl"))
    assert "timed out" in errors
    assert "diverged" in errors
    finished = set()
    for ending, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9), (None, 3)):
        for name in ("started", "hanging", "hold"):
            Path(name).unlink(missing_ok=True)
        if ending:
            Path("hold").touch()
        process = start("runs.jsonl", 2)
        if ending:
            wait_for(lambda: any(float(R) < 4.4 and R[-1] != "1" for R in numbers("started")) and numbers("hanging"))
            time.sleep(0.5)
            children = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
            process.send_signal(ending)
        printed = process.communicate()[0]
        assert process.returncode == status
        wait_for(lambda: not any(map(is_running, [*children, *map(int, numbers("hanging"))])), 2)  # noqa: B023
        assert finished.isdisjoint(map(float, numbers("started")))
        finished = {entry["inputs"]["R"] for entry in logged()}
    resumed = json.loads(printed)
    assert 0 < resumed["diagnostics"]["reused"] < len(logged()) == len(finished) == 128
    assert [resumed[name] for name in ("value", "stderr", "interval")] == [
        whole["value"],
        whole["stderr"],
        whole["interval"],
    ]
