"""What produced a run: descriptions of its parameters, fingerprints of its code, and labels."""
