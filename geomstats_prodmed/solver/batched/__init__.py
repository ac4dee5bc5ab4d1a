"""Kernels that solve many small medians at once.

A kernel returns a median only where it can certify it. The general solver takes the other
problems.
"""
