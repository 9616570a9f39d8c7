"""What a strategy proposes."""

from collections.abc import Mapping, Sequence

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.tables import ReadOnlyTable, Table


@attrs.frozen(eq=False, kw_only=True)
class Candidate:
    """One way to sample a problem, as a choice on independent axes. It is plain data, which a checkpoint can hold.

    - `words` say what it is, for `diagnostics.choice`.
    - `measure` is a registered measure's table, and `parameter` its theta; None stands for the family's start.
    - The sampler's first coordinates are turned onto the columns of `axes`.
    - An `IntegrablePayoff` integrates the normals out along `line`, or along one of its own choice if that is empty.
      For any other payoff, `shape` holds its values along that line, as `auto` tabulates them.
    - `conditioned` is the candidate for what a `ConditionalPayoff` leaves to sample, and is sampled instead.
    - `controls` are the multiples of a `ControlledModel`'s control variates that are taken from each value.
    - `stepwise` says that the noise is drawn as the paths go, and so not from Sobol points.
    - `bounded` says that a proof bounds its terms, so that a brief audit and a short run will do.
    - `final` says that tuning will not do better, so that no costly strategy is asked once it has passed its trial.
    - `branches` holds a candidate for each of the problem's branches, drawn in proportion to its `share`.
    - A candidate with an `estimator` is not tried, but is handed the run if all the others fail.

    A strategy that has searched for missed regions itself gives its `probes`: tables of `points`, with the
    `log_masses` that they stand for and their `log_terms` under this candidate. If that is None, the audit searches.
    `floor` is a size that the value is known to reach. `variance_crude` and `diagnostics` go to the result.
    """

    words: str = ""
    measure: ReadOnlyTable = attrs.field(factory=lambda: {"type": "none"})
    parameter: Array | None = None
    axes: Array | None = None
    line: Array | None = None
    shape: ReadOnlyTable | None = None
    conditioned: "Candidate | None" = None
    controls: Array | None = None
    stepwise: bool = False
    bounded: bool = False
    final: bool = False
    branches: Sequence["Candidate"] = ()
    share: float = 1.0
    estimator: str | None = None
    probes: Sequence[Mapping[str, Array]] | None = None
    floor: float = 0.0
    variance_crude: float | None = None
    diagnostics: Mapping[str, object] = attrs.field(factory=dict)

    def to_dict(self) -> Table:
        return attrs.asdict(self)

    @classmethod
    def from_dict(cls, data: ReadOnlyTable) -> "Candidate":
        branches, rest = [cls.from_dict(branch) for branch in data.get("branches", ())], data.get("conditioned")
        return cls(**{**data, "branches": branches, "conditioned": rest and cls.from_dict(rest)})
