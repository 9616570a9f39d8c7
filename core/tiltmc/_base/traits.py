"""What components need from each other, and what they offer.

A component lists its traits in `needs` and `offers`. A job is sound when every need is offered by one
of its components. A trait is a phrase that completes "needs ...", so a plugin can add its own.
"""

from enum import StrEnum


class Trait(StrEnum):
    """The traits that the core and the built-in components use."""

    GAUSSIAN = "a model driven by a fixed number of normals"
    INPUTS = "a model that is a vector of inputs, such as `random-vector`"
    JUMPS = "a model driven by Poisson counts"
    DIFFUSION = "a model that steps with Brownian increments"
    DISCRETE_CHAIN = "a Markov chain in discrete time"
    CONTINUOUS_CHAIN = "a Markov chain in continuous time"
    STEPWISE = "a measure that acts step by step"
    ENDING = "a `horizon` or `steps`, or a payoff that stops its paths, such as `hit`"
    REFINABLE = "a model with a time grid to refine, and so no `steps`"
    REFINING = "`steps`, or an estimator that refines the time grid"
    EXERCISABLE = "a payoff with early exercise"
    EXERCISING = "an estimator for early exercise"
    ONE_LAW = "an estimator that samples from one law"
    IN_PARTS = "an estimator that tells of which series its estimate is the sum"
    OPAQUE = "a payoff that is the user's own code"
    SOLVER = "a payoff that runs a solver on one sample at a time"
    ROWWISE = "a payoff that calls the user's function through `by_rows`"
    SMOOTH = "a model whose paths move smoothly with its keys"
    ASSETS = "a model of asset prices"
    DISCOUNTING = "a model of asset prices, or of the short rate"
    LEAPING = "a diffusion whose paths also jump"
    CONTINUOUS = "a payoff without jumps"
    SCORED = "a payoff with a score"
    EVENT = "a payoff that is 0 or 1"
    UNTILTED = "the model's own law as the measure"
    TUNABLE = "a measure with parameters"
    CONVEX = "a measure whose log likelihood ratio is convex in its parameters"
    SHIFT = "a measure that shifts the mean of the normals"
    UNTUNED = "an optimizer that leaves the parameters as given"
    INCREMENTAL = "an optimizer that improves its parameters batch by batch"
    UNNORMALIZED = "a model whose density is known only up to a constant"
    NORMALIZING = "an estimator that normalizes the weights"
    CHOOSING = "an estimator that chooses the method itself"
    STRATEGIC = "an estimator that asks strategies, such as `auto`"
    RENEWING = "an estimator that takes a ratio over cycles, as `auto` does"
    ON_REQUEST = "a measure that is tuned only where a job or a strategy asks for it"
    INDEPENDENT = "independent samples"
