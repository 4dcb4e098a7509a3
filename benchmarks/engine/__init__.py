"""The sampling engine against BlackJAX and NumPyro: wall time to the same verified accuracy."""
