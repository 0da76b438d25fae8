"""What each method minimises. Private."""
