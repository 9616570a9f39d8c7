"""The twin of `tiltmc_processes.marginals.cubics.looked_up`."""

from typing import Any

import numpy as np

from tiltmc_fast._compile import kernel

_REACH = 8.0


@kernel
def looked_up(table: Any, rows: Any, normals: Any) -> Any:
    cells, values = table.shape[1] - 2, np.empty(normals.shape)
    rate, middle, last = cells / (2 * _REACH), cells / 2 + 1, cells + 1.0
    for row in range(len(rows)):
        terms, given, found = table[rows[row]], normals[row], values[row]
        for at in range(len(given)):
            place = given[at] * rate + middle
            place = min(place, last) if place > 0 else 0.0
            cell = np.uint32(place)
            place -= cell
            found[at] = ((terms[cell, 3] * place + terms[cell, 2]) * place + terms[cell, 1]) * place + terms[cell, 0]
    return values
