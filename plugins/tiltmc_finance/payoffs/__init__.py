"""Options and contracts."""
