"""What all asset models share: their keys, curves, abilities and base classes."""
