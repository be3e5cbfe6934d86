"""A matrix model with density-dependent recruitment, from its arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.api.model import Model
from ipmfast.definition import laws
from ipmfast.errors import InputError, located
from ipmfast.language.arguments import required_names, with_first_named
from ipmfast.support.validation import as_finite


def lure(
    A: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    f: str | Callable[..., ArrayLike],
    d: ArrayLike | None = None,
    *,
    forcing: str | None = None,
) -> Model:
    """Make a matrix model with density-dependent recruitment: x' = Ax + b f(u, y, z) + v b.

    Here y = c·x counts the offspring and z = d·x their competitors. The parameter u is the environment, 1 unless it is
    forced, and v is the number of immigrants, 0 unless it is forced.

    Parameters
    ----------
    A : array_like, shape (n, n)
        Survival and growth: ``A[i][j]`` is the share of stage j that moves to stage i.
    b : array_like, shape (n,)
        The share of the recruits that enters each stage.
    c : array_like, shape (n,)
        The offspring of one individual of each stage.
    f : str or callable
        The number of recruits. Give a named establishment such as "ricker(6, 1)" or "beverton_holt(6, 1)"; or an
        expression in u, y and z; or a function f(y), f(u, y) or f(u, y, z).
    d : array_like, shape (n,), optional
        How strongly one individual of each stage competes with the offspring.
    forcing : {"crowding", "input", "output"}, optional
        How u enters a named establishment g: f = y g(u (y + z)), which is the default; f = u y g(u (y + z)); or
        f = u y g(y + z).

    Returns
    -------
    Model
        It has one state, "stages", which starts at b.

    Raises
    ------
    InputError
        If the shapes do not agree, or A, b or c has a negative entry.

    Examples
    --------
    >>> import ipmfast
    >>> model = ipmfast.lure(A=[[0, 0], [0.5, 0.6]], b=[1, 0], c=[0, 2], f="beverton_holt(40, 50)")
    >>> round(model.discretize().analyze().equilibrium.total, 1)
    45.0
    """
    with located("lure"):
        parameters = _checked_arrays(A, {"b": b, "c": c, "d": d})
    recruitment: dict[str, object] = {"offspring": {"stages": "c[x]"}, "recruits": {"stages": "b[x]"}}
    if d is not None:
        recruitment["competition"] = {"stages": "d[x]"}
    if forcing:
        recruitment["forcing"] = forcing
    if isinstance(f, str) and f.partition("(")[0].strip() in laws.ARITIES:
        recruitment["establishment"] = f
    elif callable(f) and len(required_names(f) or ()) == 1:
        recruitment["f"] = with_first_named(f, "y")  # whatever it is called; by position it would be u
    else:
        recruitment["f"] = f
    return Model(
        name="Lur'e system",
        parameters=parameters,
        states={"stages": {"classes": len(parameters["A"]), "initial": "b[x]"}},
        transitions=[{"from": "stages", "to": "stages", "kind": "survival", "kernel": "A[x_next, x]"}],
        recruitment=recruitment,
    )


def _checked_arrays(A: ArrayLike, given_vectors: Mapping[str, ArrayLike | None]) -> dict[str, np.ndarray]:
    """The matrix and the vectors of `lure` by name, once their shapes and signs are right."""
    matrix = as_finite("A", A, [2])
    given = {key: value for key, value in given_vectors.items() if value is not None or key != "d"}
    vectors = {key: np.ravel(as_finite(key, value)) for key, value in given.items()}
    rows, columns = matrix.shape
    if columns != rows or any(len(vector) != rows for vector in vectors.values()):
        lengths = ", ".join(f"{key} has {len(vector)}" for key, vector in vectors.items())
        raise InputError(f"A must be square, with a value in each vector for each row; A is {matrix.shape}, {lengths}.")
    arrays = {"A": matrix, **vectors}
    for key in ("A", "b", "c"):
        negative = np.argwhere(arrays[key] < 0)
        if len(negative):
            raise InputError(f"{key}{negative[0].tolist()} is negative; A, b and c cannot be.")
    return arrays
