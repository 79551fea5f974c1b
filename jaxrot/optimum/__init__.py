"""The lower bound λ_T on the regret per pull, and the stopping rule behind it."""
