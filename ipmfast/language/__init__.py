"""The expression language in which rates and signals are written.

`graph` is what an expression is held as. `parser` makes a graph from text, and `callables` from a Python function,
with the help of `arguments`, `tracing` and `vectorised`.
`functions` has the arithmetic and evaluates a graph with NumPy, and `distributions` has the size distributions.
"""
