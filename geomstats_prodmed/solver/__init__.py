"""The fixed-weight median, its Jacobians, and the rules that choose the weights."""
