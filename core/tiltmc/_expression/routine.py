"""A list of instructions on numbered registers, each of which holds one number for each sample of a block."""

import attrs
import numpy as np

from tiltmc._base.arrays import Array, Indices
from tiltmc._base.block import compiled
from tiltmc._expression.operations import OPERATIONS

LOAD, NUMBER, COPY, STORE = MOVES = ("load", "number", "copy", "store")


def _in_numpy(names: tuple[str, ...], code: Indices, numbers: Array, inputs: Array, outputs: Array) -> bool:
    registers: dict[int, Array] = {}
    with np.errstate(all="ignore"):
        for operation, target, *sources in code.tolist():
            if (name := names[operation]) == STORE:
                outputs[target] = registers[sources[0]]
            elif name in MOVES:
                registers[target] = (inputs if name == LOAD else numbers if name == NUMBER else registers)[sources[0]]
            else:
                registers[target] = OPERATIONS[name](*(registers[at] for at in sources if at >= 0))
    return True


@attrs.frozen(eq=False)
class Routine:
    """A row of `code` is an operation's place in `names`, a target, and three sources, of which spare ones are -1.

    `load` and `number` fill a register from the inputs and from `numbers`, and `store` fills a row of the outputs.
    """

    names: tuple[str, ...]
    code: Indices
    numbers: Array
    rows: int

    def __call__(self, inputs: Array) -> Array:
        outputs = np.empty((self.rows, inputs.shape[1]))
        given = self.names, self.code, self.numbers, inputs, outputs
        # A kernel returns false if it lacks an operation.
        if not compiled("routine", _in_numpy)(*given):
            _in_numpy(*given)
        return outputs
