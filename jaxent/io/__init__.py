"""Files: tables as people save them, and models."""
