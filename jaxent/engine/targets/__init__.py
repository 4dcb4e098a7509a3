"""What is sampled: a potential with its arguments, on a space with its supports."""
