"""The estimators: one base, one training loop, and one loss for each method."""
