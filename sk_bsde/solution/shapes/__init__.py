"""The shapes that walls, exercise and events give u, so that a network need not learn them."""
