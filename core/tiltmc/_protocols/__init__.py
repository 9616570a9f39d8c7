"""What components promise each other: a file for each protocol, with its records and its optional abilities.

    Sampler -> uniforms -> ChangeOfMeasure -> noise, log weight -> Model -> paths -> Payoff -> values
                                 ^                                                               |
                                 +---- Optimizer <---- Estimator <---- Executor <----------------+

A component meets a protocol by having its members; it inherits nothing. The protocols that are handed a `Run` or an
`Oracle` stand beside those, in `_engine`.
"""
