"""The results directory: its manifest, its files and its lock."""
