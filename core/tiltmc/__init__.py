"""Monte Carlo with self-tuning importance sampling.

The public names are listed in `_public`. They load on first use, so that `tiltmc --help` need not wait for NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tiltmc._public import *  # noqa: F403
else:

    def __getattr__(name):
        if name == "__all__" or not name.startswith("_"):
            public = import_module("tiltmc._public")
            globals().update({known: getattr(public, known) for known in public.__all__}, __all__=public.__all__)
        if name not in globals():
            raise AttributeError(f"module 'tiltmc' has no attribute '{name}'")
        return globals()[name]

    def __dir__():
        return __getattr__("__all__")
