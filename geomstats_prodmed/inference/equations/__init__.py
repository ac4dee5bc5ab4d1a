"""The estimating equations of medians, paths and regressions: scores, Jacobian and refits."""
