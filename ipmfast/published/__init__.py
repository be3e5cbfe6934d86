"""The papers' numbers and figures, recomputed."""
