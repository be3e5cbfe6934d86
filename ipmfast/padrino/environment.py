"""Resampled parameters, as the [forcing] of a model file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ipmfast.errors import InputError, located, quoted
from ipmfast.padrino import rtext
from ipmfast.padrino.rtext import shown
from ipmfast.padrino.tables import Row


def component(name: str, index: int) -> str:
    return f"{name}_{index}"


def read_environment(rows: Sequence[Row], parameters: Mapping[str, str]) -> tuple[dict[str, float], dict[str, str]]:
    """A typical value of each variable, and the signals. A vector's components are name_1, name_2, ..."""
    given = {**parameters, **{row["vr_expr_name"]: row["env_range"] for row in rows if not row["env_function"]}}
    typical: dict[str, float] = {}
    signals: dict[str, str] = {}
    for row in rows:
        name = row["vr_expr_name"]
        with located(f"environment {quoted(name)}"):
            if not row["env_function"]:
                if len(values := rtext.numbers(row["env_range"])) == 1:
                    typical[name] = values[0]
                continue
            function, texts = rtext.as_call(row["env_function"]) or (row["env_function"], [])
            args = [rtext.numbers(given.get(text, text)) for text in texts]
            shape = (function, *map(len, args))
            if shape[0] == "sample" and len(args) == 1 and len(args[0]) > 1:
                typical[name], signals[name] = args[0][len(args[0]) // 2], f"choice([{', '.join(map(shown, args[0]))}])"
            elif shape in (("Norm", 1, 1), ("Unif", 1, 1)):
                (a,), (b,) = args
                typical[name] = a if function == "Norm" else (a + b) / 2
                signals[name] = f"{'normal' if function == 'Norm' else 'uniform'}({shown(a)}, {shown(b)})"
            elif function == "MVN" and len(args) == 2 and len(args[1]) == len(args[0]) ** 2:
                for i, (mean, weights) in enumerate(zip(args[0], _root(args[1], len(args[0])), strict=True), 1):
                    terms = (f"{shown(weight)} * {name}_draw_{j}" for j, weight in enumerate(weights[:i], 1))
                    typical[component(name, i)], signals[f"{name}_draw_{i}"] = mean, "normal(0, 1)"
                    signals[component(name, i)] = " + ".join([shown(mean), *terms])
            else:
                raise InputError(f"{quoted(row['env_function'])} is not a draw that can be translated.")
    return typical, signals


def _root(covariance: list[float], size: int) -> list[list[float]]:
    matrix = np.reshape(covariance, (size, size))
    try:
        if np.array_equal(matrix, matrix.T):
            return np.linalg.cholesky(matrix).tolist()
    except np.linalg.LinAlgError:
        pass
    raise InputError("its covariance matrix is not symmetric and positive definite.")
