"""Where and when u is prescribed, in place of solving the PDE: obstacles, barriers and events."""
