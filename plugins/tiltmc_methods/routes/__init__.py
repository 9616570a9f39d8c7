"""The ways in which `auto` finds a law, one for each kind of noise."""
