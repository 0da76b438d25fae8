"""Monte Carlo estimates, error bounds and scores of a fitted solution. Private."""
