"""Rules that choose the factor weights. Importing a rule's module registers its name."""

from geomstats_prodmed.weighting import calibrated, balanced  # isort: skip

__all__ = ["balanced", "calibrated"]
