"""What produced a run: descriptions of its parameters, labels, revisions and recipes."""
