"""Scaled product geometry, and the adapters through which the solver sees it."""
