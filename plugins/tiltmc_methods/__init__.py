"""Measures, optimizers, estimators, samplers and executors."""

import tiltmc
from tiltmc_methods.estimators.auto import Auto
from tiltmc_methods.estimators.crude import Crude
from tiltmc_methods.estimators.splitting import Splitting
from tiltmc_methods.estimators.two_stage import TwoStage
from tiltmc_methods.executors.threads import Threads
from tiltmc_methods.measures.mean_shift import MeanShift
from tiltmc_methods.measures.mixture import Mixture
from tiltmc_methods.measures.untilted import Untilted
from tiltmc_methods.optimizers.fixed import Fixed
from tiltmc_methods.optimizers.newton import SaaNewton
from tiltmc_methods.samplers.antithetic import Antithetic
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_methods.samplers.sobol import Sobol
from tiltmc_methods.samplers.stratified import Stratified

__all__ = [
    "Antithetic",
    "Auto",
    "Crude",
    "Fixed",
    "MeanShift",
    "Mixture",
    "Pseudo",
    "SaaNewton",
    "Sobol",
    "Splitting",
    "Stratified",
    "Threads",
    "TwoStage",
    "Untilted",
]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("measure", "none", Untilted)
    registry.add("measure", "mean-shift", MeanShift)
    registry.add("measure", "mixture", Mixture)
    registry.add("optimizer", "fixed", Fixed)
    registry.add("optimizer", "saa-newton", SaaNewton)
    registry.add("estimator", "crude", Crude)
    registry.add("estimator", "two-stage", TwoStage)
    registry.add("estimator", "auto", Auto)
    registry.add("estimator", "splitting", Splitting)
    registry.add("sampler", "pseudo", Pseudo)
    registry.add("sampler", "antithetic", Antithetic)
    registry.add("sampler", "stratified", Stratified)
    registry.add("sampler", "sobol", Sobol)
    registry.add("executor", "threads", Threads)
