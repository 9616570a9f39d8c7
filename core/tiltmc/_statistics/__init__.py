"""From sums of weighted samples to an honest interval."""
