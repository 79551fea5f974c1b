"""Many runs: cut into tiles, and run on devices, threads or a cluster."""
