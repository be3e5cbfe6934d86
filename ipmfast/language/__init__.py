"""The expression language: graphs, their parser, and their evaluation with NumPy."""
