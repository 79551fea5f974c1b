"""Notice that the user's code has changed, so that no result is that of older code."""
