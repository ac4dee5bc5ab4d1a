"""The median as a function that autograd and PyTorch can differentiate."""

from geomstats_prodmed.functional.function import product_median

__all__ = ["product_median"]
