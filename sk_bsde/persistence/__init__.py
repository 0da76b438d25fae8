"""What a fit leaves behind, and its file format. Private; `sk_bsde.load` is its public entry."""
