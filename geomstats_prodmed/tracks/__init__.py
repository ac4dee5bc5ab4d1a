"""Rows in the order of time: rolling medians, and the glitch filter."""
