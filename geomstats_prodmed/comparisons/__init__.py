"""Comparisons of groups: the designs, tests and differences behind `compare`."""
