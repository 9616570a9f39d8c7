"""What a run tells its user beside the numbers."""

import attrs


@attrs.frozen
class Notice:
    """Something that the user should know, with a stable `code` and advice in its `message`.

    A notice that `doubts` the interval makes the result unreliable. A `final` one means that more samples
    will not meet the tolerance.
    """

    code: str
    message: str
    doubts: bool = False
    final: bool = False
