"""The estimators of the methods without networks. Private."""
