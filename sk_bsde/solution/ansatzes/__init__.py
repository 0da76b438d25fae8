"""The paper's networks for u: how (t, x) enters one, and how its outputs become u and Du."""
