"""What a model is, apart from any mesh: its parts, their checks, and its file."""
