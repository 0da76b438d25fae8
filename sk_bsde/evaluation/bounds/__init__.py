"""Monte Carlo estimators of the error of a fitted solution, each with a 95 % bound."""
