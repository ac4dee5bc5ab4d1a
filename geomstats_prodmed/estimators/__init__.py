"""Estimators: parameters, warnings and fitted attributes around the solver."""
