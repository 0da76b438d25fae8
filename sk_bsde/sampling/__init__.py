"""Time grids, regions, and plain and importance-sampled paths. Private."""
