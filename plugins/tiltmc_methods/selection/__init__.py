"""Choose among candidates: one trial on fresh samples, and one audit for what they miss."""
