"""From the arguments of `System.sweep` to its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmfast.analysis.sweeps.doubts import one_warning
from ipmfast.analysis.sweeps.models import SweptModels
from ipmfast.definition.parameter_table import Ignore, read_parameter_table
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.results.sweep import Sweep
from ipmfast.support.executors import Execution

OPTIONS = ("ignore", "threads", "executor", "progress")


def sweep(discrete: Discretisation, table: object, keywords: Mapping[str, Any]) -> Sweep:
    """A keyword is a parameter if the model has one of that name."""
    parameters = discrete.definition.parameters
    options = {name: value for name, value in keywords.items() if name in OPTIONS and name not in parameters}
    given = {name: value for name, value in keywords.items() if name not in options}
    ignore = options.pop("ignore", ())
    execution = Execution(**options)
    if table is not None:
        return sweep_table(discrete, table, ignore, given, execution)
    return Sweep(_checked(SweptModels(discrete, given, execution)), is_of_draws=False)


def sweep_table(
    discrete: Discretisation, table: object, ignore: Ignore, fixed: Mapping[str, Any], execution: Execution
) -> Sweep:
    """`fixed` has values for all the rows."""
    discrete.definition.require_parameters(fixed)
    rows = read_parameter_table(discrete.definition, table, ignore)
    for name, value in fixed.items():
        if name in rows.columns or np.ndim(value):
            raise InputError(f"beside a table, {name}= can only set a single number that is not among its columns.")
    models = SweptModels(discrete, {**rows.columns, **fixed}, execution, rows.name_row)
    return Sweep(_checked(models), is_of_draws=True)


def _checked(models: SweptModels) -> SweptModels:
    with one_warning(models.discrete, "rows of the sweep") as doubts:
        models.check(doubts)
    return models
