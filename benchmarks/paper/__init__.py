"""The four experiments of You (2026), arXiv:2605.08001, through the public interface."""
