"""From covariates or a formula to a design matrix."""
