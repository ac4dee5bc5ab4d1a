"""scikit-learn learners on the median. The rule, the solver and the batch do their work."""
