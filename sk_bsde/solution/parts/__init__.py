"""One small network that all like parts of the state share. Private."""
