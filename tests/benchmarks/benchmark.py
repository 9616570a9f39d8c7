"""Time tiltmc beside its peers, on one thread unless stated. Prints the tables of docs/benchmarks.md."""

import argparse
import importlib
import os
import sys
import warnings
from pathlib import Path

PARTS = (
    "textbook",
    "pricing",
    "contracts",
    "markets",
    "stages",
    "reliability",
    "costly",
    "paths",
    "cycles",
    "levels",
    "bermudan",
    "workers",
    "clusters",
    "books",
    "overheads",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all if absent")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    # Thread pools read these when they are first imported.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENTURNS_NUM_THREADS"), "1"))
    sys.path.insert(0, str(Path(__file__).parents[1]))
    warnings.filterwarnings("ignore", "This result is unreliable")
    for part in parts:
        print(f"\n## {part}\n", flush=True)
        importlib.import_module(part).main()


if __name__ == "__main__":
    main()
