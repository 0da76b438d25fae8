"""The Deep BSDE scheme, and the regression that turns its paths into a solution."""
