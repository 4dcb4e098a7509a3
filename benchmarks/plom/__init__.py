"""Learning on manifolds beside pyplom."""
