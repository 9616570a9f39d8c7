"""Models of asset prices and of the short rate."""
