"""Median regression: covariates, the solver for curves, the estimator and its inference."""
