"""`run`, `estimate`, `sweep` and `compare`: from a job to its result."""
