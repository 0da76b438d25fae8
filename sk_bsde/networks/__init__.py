"""Function approximators. They know shapes, not equations. Private."""
