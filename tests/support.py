"""What the tests share: the statistical assertion, small jobs and closed forms."""

import math
import os
import shutil
import signal
import subprocess
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import tiltmc
from tiltmc._cli import app

CALL_PRICE = 10.450584
MARKET = {"type": "black-scholes", "spot": 100, "rate": 0.05, "vol": 0.2, "maturity": 1}
CALL = {"type": "call", "strike": 100}

# Jourdain and Lelong (2009), recomputed to five digits by quasi-Monte Carlo.
BASKET = {**MARKET, "spot": 50, "assets": 40, "correlation": 0.1}
BASKET_PRICES = {45: 7.20982, 55: 0.56048, 70: 1.97068e-5}


def gaussian(dim=1):
    return {"type": "gaussian", "dim": dim}


def event(when, **constants):
    return {"type": "event", "when": when, "constants": constants}


def expression(value, **keys):
    return {"type": "expression", "value": value, **keys}


def solve(model, payoff, **settings):
    return tiltmc.estimate(model, payoff, **{"seed": 1, **settings})


def codes(result):
    return {warning["code"] for warning in result.warnings}


def assert_matches(result, value, within):
    """The result is reliable, within 4.5 standard errors of `value`, and its error is under `within` of it."""
    assert result.reliable, result.warnings
    assert abs(result.value - value) <= 4.5 * result.stderr
    assert result.stderr <= within * abs(value)


def assert_covers(result, value, within):
    """As `assert_matches`, allowing for the bias that the result states."""
    assert result.reliable, result.warnings
    assert abs(result.value - value) <= 4.5 * result.stderr + result.bias
    assert result.interval[1] - result.interval[0] <= 2.001 * within * abs(result.value)


def assert_mean(samples, value, ceiling):
    """The same two assertions, for the column means of an array of independent samples."""
    error = np.std(samples, axis=0, ddof=1) / math.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - value) <= 4.5 * error + 1e-12)
    assert np.all(error <= ceiling)


def black_call(forward, strike, deviation, discount=1.0):
    high = math.log(forward / strike) / deviation + deviation / 2
    return discount * (forward * norm.cdf(high) - strike * norm.cdf(high - deviation))


def points(count, dim, seed=1):
    stream = tiltmc.Stream(seed)
    return tiltmc.Points(stream.child("uniforms").uniforms(count, dim), stream)


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def shared(mapper):
    """Return an executor that lends workers which are running already."""
    return SimpleNamespace(open=lambda: nullcontext(mapper))


def dying_once(marker):
    """Return a payoff that kills its process on the first long block, unless the file `marker` exists."""

    def payoff(x):
        if len(x) > 256 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:, 0] ** 2

    return payoff


def browsed(folder, *words):
    """Return what Chromium prints, with no network."""
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (browser := os.environ.get("CHROMIUM") or next(found, None)):
        pytest.skip("no Chromium was found")
    flags = [
        "--headless",
        "--no-first-run",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder / 'profile'}",
    ]
    flags += [f"--disable-{part}" for part in ("quic", "component-update", "sync", "gpu", "background-networking")]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return subprocess.run([browser, *flags, *words], capture_output=True, text=True, timeout=120).stdout
