"""The lowest long-run regret λ*, and the stopping rule that reaches it."""
