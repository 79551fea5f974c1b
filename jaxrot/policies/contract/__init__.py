"""What a policy must provide, to the engine and to a user's own loop."""
