"""Changes of measure."""
