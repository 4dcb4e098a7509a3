"""Markov transitions, one family a file. A kernel holds parameters, and knows nothing of how they are tuned."""
