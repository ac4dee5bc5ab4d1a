"""The solver for curves: the linear problem of each round, and where to start."""
