"""Resampled parameters, as the [forcing] of a model file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ipmfast.errors import InputError, located, quoted
from ipmfast.padrino.r_syntax import Call, as_call, number_text, read_numbers
from ipmfast.padrino.tables import Row


@dataclass
class Environment:
    """The variables of one model's environment.

    Attributes
    ----------
    typical : dict
        A typical value of each variable, for when nothing is forced.
    signals : dict
        The signal of each variable that is drawn, and of the draws that those signals use.
    """

    typical: dict[str, float] = field(default_factory=dict)
    signals: dict[str, str] = field(default_factory=dict)


def component(name: str, index: int) -> str:
    """The parameter that stands for R's name[index], which counts from 1."""
    return f"{name}_{index}"


def read_environment(rows: Sequence[Row], parameters: Mapping[str, str]) -> Environment:
    """Read the rows of EnvironmentalVariables. Each is a draw, or a constant that a draw or a formula may use."""
    constants = dict(parameters)
    for row in rows:
        if not row["env_function"]:
            constants[row["vr_expr_name"]] = row["env_range"]

    environment = Environment()
    for row in rows:
        name = row["vr_expr_name"]
        with located(f"environment {quoted(name)}"):
            if row["env_function"]:
                _add_draw(environment, name, row["env_function"], constants)
            else:
                values = read_numbers(row["env_range"])
                if len(values) == 1:
                    environment.typical[name] = values[0]
    return environment


def _add_draw(environment: Environment, name: str, text: str, constants: Mapping[str, str]) -> None:
    call = as_call(text) or Call(text, [])
    vectors = [read_numbers(constants.get(argument, argument)) for argument in call.arguments]
    match call.function, vectors:
        case "sample", [choices] if len(choices) > 1:
            listed = ", ".join(number_text(choice) for choice in choices)
            environment.typical[name] = choices[len(choices) // 2]
            environment.signals[name] = f"choice([{listed}])"
        case "Norm", [[mean], [sd]]:
            environment.typical[name] = mean
            environment.signals[name] = f"normal({number_text(mean)}, {number_text(sd)})"
        case "Unif", [[low], [high]]:
            environment.typical[name] = (low + high) / 2
            environment.signals[name] = f"uniform({number_text(low)}, {number_text(high)})"
        case "MVN", [means, covariance] if len(covariance) == len(means) ** 2:
            _add_correlated_normals(environment, name, means, covariance)
        case _:
            raise InputError(f"{quoted(text)} is not a draw that can be translated.")


def _add_correlated_normals(environment: Environment, name: str, means: list[float], covariance: list[float]) -> None:
    """Write component i as its mean plus a weighted sum of the first i of some independent standard normals."""
    factor = _cholesky_factor(covariance, len(means))
    for i, (mean, weights) in enumerate(zip(means, factor, strict=True), 1):
        terms = [number_text(mean)]
        for j, weight in enumerate(weights[:i], 1):
            terms.append(f"{number_text(weight)} * {name}_draw_{j}")
        environment.typical[component(name, i)] = mean
        environment.signals[f"{name}_draw_{i}"] = "normal(0, 1)"
        environment.signals[component(name, i)] = " + ".join(terms)


def _cholesky_factor(covariance: list[float], size: int) -> list[list[float]]:
    matrix = np.reshape(covariance, (size, size))
    if np.array_equal(matrix, matrix.T):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix).tolist()
    raise InputError("its covariance matrix is not symmetric and positive definite.")
