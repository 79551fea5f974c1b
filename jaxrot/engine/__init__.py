"""The step that joins a policy to an environment, its loops, and their compilation."""
