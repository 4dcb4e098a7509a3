"""What can be counted of a GPU program without a GPU. No time is measured here."""
