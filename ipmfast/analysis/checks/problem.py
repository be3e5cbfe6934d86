"""What a check reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One thing that `System.check` finds amiss in a model or its mesh.

    Attributes
    ----------
    serious : bool
        True for a warning: the results may be wrong. False for a note, which is worth knowing but may be intended.
    topic : str
        What it concerns: "eviction" (individuals who grow out of the domain), "mesh" (cells too wide for a
        distribution), "survival", "negative" (rates below 0), "rate", "growth" or "life cycle".
    message : str
        What is wrong, where, and what to do about it.

    Examples
    --------
    >>> import ipmfast
    >>> report = ipmfast.load("soay", growth_sd=0.005).discretize(mesh=50).check(tolerance=0.01)
    >>> problem = report.problems[0]
    >>> problem.serious, problem.topic
    (True, 'mesh')
    """

    serious: bool
    topic: str
    message: str
