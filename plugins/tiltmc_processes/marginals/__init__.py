"""The quantiles of one-dimensional laws at the probabilities of standard normals: checked, and then quick."""
