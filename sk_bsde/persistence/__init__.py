"""The file format of saved solvers. Private; `sk_bsde.load` is its public entry."""
