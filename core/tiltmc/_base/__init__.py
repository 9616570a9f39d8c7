"""What every layer uses: arrays, errors, notices, traits, abilities and random streams."""
