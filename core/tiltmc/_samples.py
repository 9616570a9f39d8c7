"""Where pickled results of format 1 look for their source of samples."""

from tiltmc._results.samples import Source as Source
