"""The run file and its twin in memory: their layout, and how they are written, read and exported.

What a run holds:   `settings`, `layout`, `checkpoint`, and `statistics` for the datasets of its summary.
Writing:            `store`.
Reading:            `sources` gives the raw datasets, once `file_checks` has passed them. `reader` gives what is valid
                    of them, and `summary` and `export` are built on it.
"""
