"""A model from a projection matrix, or from one for each type of year."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence

from numpy.typing import ArrayLike

from ipmfast.api.model import Model
from ipmfast.definition.matrix_model import matrix_parts
from ipmfast.errors import InputError

OneMatrix = ArrayLike | str | os.PathLike[str]


def matrix(
    A: OneMatrix | Sequence[OneMatrix] | None = None,
    *,
    U: OneMatrix | Sequence[OneMatrix] | None = None,
    F: OneMatrix | Sequence[OneMatrix] | None = None,
    stages: Iterable[str] | None = None,
    start: ArrayLike | Mapping[str, float] | None = None,
    observables: Mapping[str, Sequence[str] | Mapping[str, float] | ArrayLike] | None = None,
    year: str | None = None,
    name: str | None = None,
) -> Model:
    """Make a model from a projection matrix, whose entry [i, j] leads from stage j to stage i.

    A matrix may be an array, nested lists, a DataFrame, the path of a CSV file, or a text such as "[0 1; 0.5 0]".
    A list of matrices gives one for each type of year.

    Parameters
    ----------
    A : matrix or list of them, optional
        The whole matrix. It does not tell survival from births, so the model has no R0, generation time or lifespan.
    U, F : matrix or list of them, optional
        In place of A: survival and growth, and reproduction. One may be a list while the other holds for every year.
    stages : list of str, optional
        The names of the stages. By default they are those of a file's or a DataFrame's rows and columns.
    start : array_like or dict, optional
        The number in each stage at time 0, or in some stages by name. By default there is 1 in each.
    observables : dict, optional
        Totals to record beside that of all stages. Each is a list of the stages to count, such as
        ``{"plants": ["small", "large"]}``; or weights, as a list or by name.
    year : str, optional
        The signal that picks each step's matrix from a list, counting from 0: "t % 4" takes four in turn, and
        "markov([[0.9, 0.1], [0.5, 0.5]])" follows a chain. By default all are equally likely at each step.
    name : str, optional
        What the model is called.

    Returns
    -------
    Model
        It has one state, "stages", and the matrices as its parameters. With a list it also has the parameter `year`,
        whose fixed value is 0.

    Raises
    ------
    InputError
        If a matrix is not square, has a gap or a negative entry, or has other stages than the rest.

    See Also
    --------
    lure : A matrix model with density-dependent recruitment.

    Examples
    --------
    >>> import ipmfast
    >>> model = ipmfast.matrix(U="[0 0; 0.5 0.8]", F="[0 0.9; 0 0]", stages=["young", "adult"])
    >>> analysis = model.discretize().analyze()
    >>> round(analysis.growth_rate, 3), round(analysis.net_reproductive_rate, 3)
    (1.181, 2.25)

    Good and bad years in turn, with the adults counted apart:

    >>> years = ["[0 2; 0.5 0.8]", "[0 0; 0.25 0.5]"]
    >>> model = ipmfast.matrix(years, year="t % 2", start=[0, 10], observables={"adults": [0, 1]})
    >>> model.discretize().simulate(2)["adults"].ravel().tolist()
    [10.0, 8.0, 9.0]
    """
    given = {letter: each for letter, each in {"A": A, "U": U, "F": F}.items() if each is not None}
    if list(given) not in (["A"], ["U", "F"]):
        raise InputError("give either the whole matrix A, or both of its parts: U for survival and F for reproduction.")
    parts = matrix_parts(given, stages, start, observables, year)
    if name is not None:
        parts["name"] = name
    return Model(**parts)
