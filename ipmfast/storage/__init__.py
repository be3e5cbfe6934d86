"""The run file and its twin in memory: their layout, and how they are written, read and exported."""
