"""Life table response experiments: why the growth rate of a treatment differs from that of a reference.

`pair` says what can be compared. `by_transition` and `by_parameter` share out the difference.
"""
