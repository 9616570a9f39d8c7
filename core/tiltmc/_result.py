"""Where pickled results of format 1 look for their class."""

from tiltmc._results.result import Result as Result
