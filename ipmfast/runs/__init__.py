"""Running a simulation to memory or a file, and reading the result."""
