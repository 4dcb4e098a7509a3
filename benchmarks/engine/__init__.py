"""The sampling engine against BlackJAX: wall time to the same verified accuracy."""
