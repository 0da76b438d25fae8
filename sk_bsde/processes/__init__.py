"""Steps of the forward process X, and how each is recognised from mu and sigma. Private."""
