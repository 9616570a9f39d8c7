"""SciPy's parameters for a law that is given by its mean and its spread."""

import math
from collections.abc import Mapping

from tiltmc import JobError, suggest

SCIPY_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "gumbel": "gumbel_r",
    "gumbel-min": "gumbel_l",
    "weibull": "weibull_min",
    "gamma": "gamma",
    "uniform": "uniform",
}
MOMENTS = ("mean", "sd", "cov")

_POSITIVE = ("lognorm", "weibull_min", "gamma")
_EULER = 0.5772156649015329


def _weibull(mean: float, cov: float) -> dict[str, float]:
    from scipy.optimize import brentq
    from scipy.special import zeta

    def excess(log_power: float) -> float:
        power = math.exp(log_power)
        if power < 1e-3:  # the two logarithms below would cancel
            spread = sum(zeta(k) * (2**k - 2) * (-power) ** k / k for k in range(2, 8))
        else:
            spread = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power)
        return spread - math.log1p(cov * cov)

    power = math.exp(brentq(excess, -400, 7, xtol=1e-14))
    return {"c": 1 / power, "scale": mean / math.gamma(1 + power)}


def _keywords(family: str, mean: float, sd: float) -> dict[str, float]:
    if family == "norm":
        return {"loc": mean, "scale": sd}
    if family == "uniform":
        return {"loc": mean - 3**0.5 * sd, "scale": 12**0.5 * sd}
    if family in ("gumbel_r", "gumbel_l"):
        scale = sd * 6**0.5 / math.pi
        return {"loc": mean + (-1 if family == "gumbel_r" else 1) * _EULER * scale, "scale": scale}
    cov = sd / mean
    if family == "lognorm":
        return {"s": math.log1p(cov * cov) ** 0.5, "scale": mean / math.hypot(1, cov)}
    return {"a": cov**-2, "scale": sd * cov} if family == "gamma" else _weibull(mean, cov)


def by_moments(name: str, given: Mapping[str, float]) -> dict[str, float]:
    """Return SciPy's keywords for the law `name` that has the given `mean`, and `sd` or `cov`."""
    if (family := SCIPY_NAMES.get(name, name)) not in SCIPY_NAMES.values():
        raise JobError(f"'{name}' cannot be given by its moments. {suggest(name, SCIPY_NAMES)}", "dist")
    for keyword in (keyword for keyword in given if keyword not in MOMENTS):
        raise JobError(
            f"a law given by its moments takes `mean` with `sd` or `cov`, and no other parameter. With SciPy's "
            f"own parameters, leave the moments out and write dist = '{family}'",
            keyword,
        )
    if "mean" not in given:
        raise JobError(f"missing; '{name}' needs it, with `sd` or `cov`", "mean")
    if ("sd" in given) == ("cov" in given):
        raise JobError("give either `sd` or `cov`, which is sd / abs(mean), beside `mean`", "sd")
    mean, spread = given["mean"], "sd" if "sd" in given else "cov"
    if not given[spread] > 0:
        raise JobError(f"must be above 0, got {given[spread]:g}. A fixed number belongs in `constants`", spread)
    if family in _POSITIVE and not mean > 0:
        raise JobError(f"must be above 0 for '{name}', got {mean:g}. It is the mean of the input itself", "mean")
    if spread == "cov" and mean == 0:
        raise JobError("means nothing at a mean of 0; give `sd`", "cov")
    try:
        return _keywords(family, mean, given[spread] * (abs(mean) if spread == "cov" else 1))
    except (ArithmeticError, ValueError):
        raise JobError(f"is too far from the mean's size for a '{name}' law to be computed", spread) from None
