"""Parameters that change with time: signals, and series from files."""
