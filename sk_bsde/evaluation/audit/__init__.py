"""A second opinion on a fit, which shares no guess about the equation with the solver. Private."""
