"""The designs, tests and differences behind `compare`."""
