"""What wraps around the mathematics: progress, saving and resuming."""
