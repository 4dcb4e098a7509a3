"""The multiplier solver beside maxentropy and Adam."""
