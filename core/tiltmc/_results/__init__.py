"""A result, and how it is shown and saved."""
