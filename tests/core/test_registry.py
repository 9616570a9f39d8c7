import os
import subprocess
import sys
from types import SimpleNamespace

import attrs
import pytest

import tiltmc
from support import assert_matches, command, gaussian, solve
from tiltmc._config import registry as _registry
from tiltmc._config.registry import catalog


@attrs.frozen
class Power:
    """A payoff that is only a plain attrs class."""

    exponent: int = 2

    def values(self, paths):
        return paths.x[:, 0] ** self.exponent


def plugin(name, cls):
    return SimpleNamespace(tiltmc_register=tiltmc.hookimpl(lambda registry: registry.add("payoff", name, cls)))


@pytest.fixture
def install(monkeypatch):
    def with_plugins(**plugins):
        strangers = [SimpleNamespace(name=name, dist=None, load=load) for name, load in plugins.items()]
        ours = list(_registry.entry_points(group="tiltmc"))
        monkeypatch.setattr(_registry, "entry_points", lambda group: strangers + ours)
        _registry._installed.cache_clear()

    yield with_plugins
    _registry._installed.cache_clear()


def test_a_strangers_component_works_in_a_job(install):
    install(powers=lambda: plugin("power", Power))
    assert_matches(solve(gaussian(), {"type": "power", "exponent": 4}), 3, 0.01)
    with pytest.raises(tiltmc.JobError, match=r"payoff\.exponent: expected a whole number"):
        solve(gaussian(), {"type": "power", "exponent": "four"})


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda: 1 / 0, "broken was skipped: ZeroDivisionError"),
        (lambda: plugin("empty", object), "broken was skipped: .*lacks values"),
        (lambda: SimpleNamespace(tiltmc_regster=tiltmc.hookimpl(lambda registry: None)), "tiltmc_regster"),
        (lambda: plugin("call", Power), "both tiltmc_finance and broken offer the payoff 'call'"),
    ],
)
def test_a_bad_plugin_is_named_and_the_rest_still_load(install, load, message):
    install(broken=load, powers=lambda: plugin("power", Power))
    with pytest.warns(tiltmc.PluginWarning, match=message):
        assert_matches(solve(gaussian(), "power"), 1, 0.01)


@pytest.fixture
def plugin_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))
    assert command("new-plugin", "Excess", "--kind", "payoff").exit_code == 0
    return next(tmp_path.glob("Excess/*.py"))


def test_a_plugin_file_needs_no_packaging(plugin_file, tmp_path):
    (job := tmp_path / "job.json").write_text(
        '{"model": {"type": "gaussian", "dim": 2}, "payoff": "excess", "seed": 1}'
    )
    assert command("run", job).exit_code == 2
    assert command("run", job, "--plugin", plugin_file, "--set", "executor=processes").exit_code == 0
    assert str(plugin_file) in command("list").stdout
    plugin_file.write_text("import nothing_of_the_kind")
    assert "nothing_of_the_kind" in command("run", job, "--plugin", plugin_file).stderr


@pytest.mark.parametrize("words", [("Excess", "payoff"), ("../up", "payoff"), ("call", "payoff"), ("mine", "pay")])
def test_a_new_plugin_overwrites_nothing_and_checks_its_names(plugin_file, words):
    assert command("new-plugin", words[0], "--kind", words[1]).exit_code == 2


def test_a_clash_of_names_gives_both_owners(monkeypatch):
    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))
    with pytest.warns(tiltmc.PluginWarning, match="both tiltmc_finance and mine"):
        tiltmc.register("payoff", "Call", type("Mine", (), {"values": None, "__module__": "mine"}))
    with pytest.raises(tiltmc.JobError, match="lacks values"):
        tiltmc.register("payoff", "empty", object)


@pytest.mark.parametrize(("allowed", "tried"), [(None, True), ("other, broken", True), ("", False)])
def test_a_setting_limits_which_plugins_load(allowed, tried, tmp_path):
    (info := tmp_path / "stranger-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: stranger\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[tiltmc]\nbroken = no_such_module\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)} | ({} if allowed is None else {"TILTMC_PLUGINS": allowed})
    done = subprocess.run(
        [sys.executable, "-m", "tiltmc", "list"], env=environment, capture_output=True, text=True, check=True
    )
    assert "black-scholes" in done.stdout
    assert ("broken (stranger) was skipped" in done.stderr) == tried
