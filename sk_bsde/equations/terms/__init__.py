"""The terms by which an equation reads u at other points: jumps, dated events and `u_at`."""
