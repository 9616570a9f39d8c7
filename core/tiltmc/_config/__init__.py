"""From a job's table to checked components that work together."""
