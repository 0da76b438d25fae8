"""The pilot simulation, and all that is measured of an equation before training. Private."""
