"""What a user starts from: `Model`, `System`, and the functions that open and resume run files."""
