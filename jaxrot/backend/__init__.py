"""What exists because of XLA or the machine. Nothing here knows a policy."""
