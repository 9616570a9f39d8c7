"""Measures, optimizers, estimators, strategies, samplers and executors."""

import tiltmc
from tiltmc_methods.auto.estimator import Auto
from tiltmc_methods.estimators.crude import Crude
from tiltmc_methods.estimators.online import Online
from tiltmc_methods.estimators.quantile import Quantile
from tiltmc_methods.estimators.self_normalized import SelfNormalized
from tiltmc_methods.estimators.sequential import Sequential
from tiltmc_methods.estimators.setup import pilot_size
from tiltmc_methods.estimators.splitting import Splitting
from tiltmc_methods.estimators.two_stage import TwoStage
from tiltmc_methods.executors.processes import Processes
from tiltmc_methods.executors.remote import Pooled, WorkerKilledError, in_groups, work
from tiltmc_methods.executors.threads import Threads, usable_cores
from tiltmc_methods.measures.bypass import Bypass
from tiltmc_methods.measures.chain_rates import ChainTransitions, CtmcRates
from tiltmc_methods.measures.corridor import CorridorTilt
from tiltmc_methods.measures.esscher import Esscher
from tiltmc_methods.measures.feedback_drift import FeedbackDrift
from tiltmc_methods.measures.half_spaces import HalfSpaces
from tiltmc_methods.measures.mean_shift import MeanShift
from tiltmc_methods.measures.mixture import Mixture
from tiltmc_methods.measures.piecewise import Piecewise
from tiltmc_methods.measures.proposal import InvertibleModel, Proposal
from tiltmc_methods.measures.tilted_defaults import TiltedDefaults
from tiltmc_methods.measures.tilted_sum import TiltedSum
from tiltmc_methods.measures.untilted import Untilted
from tiltmc_methods.multilevel.estimator import Multilevel
from tiltmc_methods.numerics.rotation import Rotation
from tiltmc_methods.optimizers.cross_entropy import CrossEntropy
from tiltmc_methods.optimizers.fixed import Fixed
from tiltmc_methods.optimizers.mode import Mode
from tiltmc_methods.optimizers.newton import SaaNewton
from tiltmc_methods.optimizers.quasi_newton import SaaQuasiNewton
from tiltmc_methods.optimizers.robust_sa import RobustSa
from tiltmc_methods.optimizers.truncated_sa import TruncatedSa
from tiltmc_methods.pilots.climb import climb
from tiltmc_methods.reliability.figures import with_figures
from tiltmc_methods.samplers.antithetic import Antithetic
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_methods.samplers.sobol import Sobol
from tiltmc_methods.samplers.stratified import Stratified
from tiltmc_methods.selection.audit import audited
from tiltmc_methods.selection.choice import MendingStrategy
from tiltmc_methods.selection.trial import Trial, trial
from tiltmc_methods.strategies.any_measure import AnyMeasure, tune_measure
from tiltmc_methods.strategies.conditioned import Conditioned
from tiltmc_methods.strategies.corridors import Corridors
from tiltmc_methods.strategies.counts import Counts
from tiltmc_methods.strategies.defaults import Defaults
from tiltmc_methods.strategies.facets import Facets
from tiltmc_methods.strategies.margins import MarginPlanes
from tiltmc_methods.strategies.normals import Normals
from tiltmc_methods.strategies.paths import StateTilts
from tiltmc_methods.strategies.plain import Plain
from tiltmc_methods.strategies.solved import Solved
from tiltmc_methods.strategies.spreads import Spreads
from tiltmc_methods.strategies.sums import Sums

__all__ = [
    "Antithetic",
    "AnyMeasure",
    "Auto",
    "Bypass",
    "ChainTransitions",
    "Conditioned",
    "CorridorTilt",
    "Corridors",
    "Counts",
    "CrossEntropy",
    "Crude",
    "CtmcRates",
    "Defaults",
    "Esscher",
    "FeedbackDrift",
    "Fixed",
    "InvertibleModel",
    "MeanShift",
    "MendingStrategy",
    "Mixture",
    "Mode",
    "Multilevel",
    "Normals",
    "Online",
    "Piecewise",
    "Plain",
    "Pooled",
    "Processes",
    "Proposal",
    "Pseudo",
    "Quantile",
    "RobustSa",
    "Rotation",
    "SaaNewton",
    "SaaQuasiNewton",
    "SelfNormalized",
    "Sequential",
    "Sobol",
    "Solved",
    "Splitting",
    "StateTilts",
    "Stratified",
    "Sums",
    "Threads",
    "TiltedDefaults",
    "TiltedSum",
    "Trial",
    "TruncatedSa",
    "TwoStage",
    "Untilted",
    "WorkerKilledError",
    "audited",
    "climb",
    "in_groups",
    "pilot_size",
    "trial",
    "tune_measure",
    "usable_cores",
    "work",
]


@tiltmc.hookimpl
def tiltmc_register(registry: tiltmc.Registry) -> None:
    registry.add("measure", "none", Untilted)
    registry.add("measure", "mean-shift", MeanShift)
    registry.add("measure", "mixture", Mixture)
    registry.add("measure", "half-spaces", HalfSpaces)
    registry.add("measure", "bypass", Bypass)
    registry.add("measure", "piecewise", Piecewise)
    registry.add("measure", "proposal", Proposal)
    registry.add("measure", "tilted-sum", TiltedSum)
    registry.add("measure", "tilted-defaults", TiltedDefaults)
    registry.add("measure", "esscher", Esscher)
    registry.add("measure", "feedback-drift", FeedbackDrift)
    registry.add("measure", "corridor", CorridorTilt)
    registry.add("measure", "markov-chain", ChainTransitions)
    registry.add("measure", "ctmc-rates", CtmcRates)
    registry.add("optimizer", "fixed", Fixed)
    registry.add("optimizer", "saa-newton", SaaNewton)
    registry.add("optimizer", "saa-quasi-newton", SaaQuasiNewton)
    registry.add("optimizer", "truncated-sa", TruncatedSa)
    registry.add("optimizer", "robust-sa", RobustSa)
    registry.add("optimizer", "cross-entropy", CrossEntropy)
    registry.add("optimizer", "mode", Mode)
    registry.add("estimator", "crude", Crude)
    registry.add("estimator", "two-stage", TwoStage)
    registry.add("estimator", "auto", Auto)
    registry.add("estimator", "splitting", Splitting)
    registry.add("estimator", "online", Online)
    registry.add("estimator", "sequential", Sequential)
    registry.add("estimator", "self-normalized", SelfNormalized)
    registry.add("estimator", "multilevel", Multilevel)
    registry.add("estimator", "quantile", Quantile)
    registry.add("strategy", "plain", Plain)
    registry.add("strategy", "margins", MarginPlanes)
    registry.add("strategy", "normals", Normals)
    registry.add("strategy", "facets", Facets)
    registry.add("strategy", "spreads", Spreads)
    registry.add("strategy", "sums", Sums)
    registry.add("strategy", "defaults", Defaults)
    registry.add("strategy", "counts", Counts)
    registry.add("strategy", "solved", Solved)
    registry.add("strategy", "conditioned", Conditioned)
    registry.add("strategy", "corridors", Corridors)
    registry.add("strategy", "paths", StateTilts)
    registry.add("strategy", "any-measure", AnyMeasure)
    registry.add("sampler", "pseudo", Pseudo)
    registry.add("sampler", "antithetic", Antithetic)
    registry.add("sampler", "stratified", Stratified)
    registry.add("sampler", "sobol", Sobol)
    registry.add("executor", "threads", Threads)
    registry.add("executor", "processes", Processes)
    registry.add_analysis("reliability", with_figures)
