"""The search for the global minimum, on factors where the objective is not convex."""
