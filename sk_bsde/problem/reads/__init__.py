"""u at other points, between dates: where jumps land, and where the driver reads."""
