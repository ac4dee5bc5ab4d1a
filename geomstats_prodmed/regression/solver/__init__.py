"""The solver for curves: the linear problem of each iteration, and where to start."""
