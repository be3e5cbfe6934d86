"""What a model will do, found without running it."""
