"""An equation made ready: its coefficients, residual, conditions and breakpoints. Private."""
