"""Other reliability libraries, as methods."""
