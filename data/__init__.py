"""The built-in model files, and the published figures that they are checked against."""
