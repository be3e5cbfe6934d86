"""The classic mistakes in a model or its mesh, which would give a wrong answer without a word."""
