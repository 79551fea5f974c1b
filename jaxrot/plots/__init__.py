"""Drawing with Matplotlib, from tables and arrays. It knows nothing of sweeps."""
