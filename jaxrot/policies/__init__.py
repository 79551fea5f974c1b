"""The policies, one algorithm to a file."""
