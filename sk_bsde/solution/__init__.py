"""From (t, x) to u and Du: inputs, ansatz, and the fitted solution. Private."""
