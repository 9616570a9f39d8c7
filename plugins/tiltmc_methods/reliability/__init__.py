"""Events on a vector of inputs: their indices and design points, and their probability from few evaluations."""
