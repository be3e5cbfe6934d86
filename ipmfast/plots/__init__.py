"""Figures. Each takes an Axes or makes one, returns it, and reads well in grey."""
