"""Drawing with Matplotlib, from plain arrays. It knows nothing of sweeps or their results."""
