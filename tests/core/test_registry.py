from types import SimpleNamespace

import attrs
import pytest

import tiltmc
from support import assert_matches, gaussian, solve
from tiltmc import _registry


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
