"""The estimators: their parameters, and the features that each supports."""
