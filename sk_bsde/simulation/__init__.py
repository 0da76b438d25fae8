"""Methods that simulate u at a point: multilevel Picard, nesting, branching. Private."""
