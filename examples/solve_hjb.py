"""Solve the HJB equation in 100 dimensions, and print the result beside the reference."""

from sk_bsde import DeepBSDERegressor
from sk_bsde.equations import HJB

equation = HJB(d=100)
solver = DeepBSDERegressor(verbose=True).fit(equation)
print(f"u(0, x0)  = {solver.predict(0, equation.x0):.5f} +/- {solver.y0_error_:.5f}")
print(f"reference = {equation.reference_y0:.5f}")
