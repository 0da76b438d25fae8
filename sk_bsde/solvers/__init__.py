"""The estimators, their base, and the rounds of one fit. `sk_bsde` exports the estimators."""
