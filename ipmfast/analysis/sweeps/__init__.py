"""The analysis at many values of the parameters.

`models.py` cuts the *rows* of a sweep into batches, and `job.py` does a batch by the quickest method that serves:
`small.py` for a matrix model of a few stages, `stacked.py` for most others, and `one_by_one.py` for the rest.
On a fine grid of sizes and traits, `shared_nodes.py` spares those a search for nodes of their own.
"""
