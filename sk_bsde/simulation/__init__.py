"""An equation made ready: coefficients, time grid, forward steps and pilot paths. Private."""
