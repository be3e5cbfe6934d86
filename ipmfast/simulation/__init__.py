"""Running a simulation: its start, the rounds of work, who does them, and resuming."""
