"""A model, and the ways to get one."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmfast.definition import laws
from ipmfast.definition.definition import Definition
from ipmfast.definition.library import find
from ipmfast.definition.parts import copied
from ipmfast.errors import InputError, located
from ipmfast.language.callables import argument_names
from ipmfast.support.safe_writing import PendingFile, disk_errors
from ipmfast.support.validation import as_finite, as_path

if TYPE_CHECKING:
    from ipmfast.api.system import System


class Model:
    """Vital rates with no mesh. The arguments are the parts of a model file, and any expression may be a function."""

    def __init__(
        self,
        *,
        states: Mapping[str, Mapping[str, Any]],
        transitions: Sequence[Mapping[str, Any]] | None = None,
        parameters: Mapping[str, Any] | None = None,
        rates: Mapping[str, Any] | None = None,
        observables: Mapping[str, Mapping[str, Any]] | None = None,
        recruitment: Mapping[str, Any] | None = None,
        immigration: Mapping[str, Any] | None = None,
        forcing: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        name: str = "model",
        description: str | None = None,
        source: str | None = None,
    ) -> None:
        parts = {
            **{"name": name, "description": description, "source": source, "allow": allow, "parameters": parameters},
            **{"states": states, "rates": rates, "observables": observables, "transitions": transitions},
            **{"recruitment": recruitment, "immigration": immigration, "forcing": forcing},
        }
        self._definition = Definition({key: part for key, part in parts.items() if part is not None})

    @classmethod
    def _of(cls, definition: Definition) -> Model:
        model = cls.__new__(cls)
        model._definition = definition
        return model

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def parameters(self) -> dict[str, Any]:
        return copied(self._definition.parameters)

    @property
    def parts(self) -> dict[str, Any]:
        """A copy to edit and build a variant from: `Model(**parts)`."""
        return copied(self._definition.parts)

    @property
    def text(self) -> str:
        """The model file."""
        return self._definition.text

    def with_parameters(self, /, **values: Any) -> Model:
        return Model._of(self._definition.with_parameters(values))

    def save(self, file: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        if self._definition.scope.has_functions:
            raise InputError(f"{self.name}: a model file cannot hold Python functions; write them as expressions.")
        with PendingFile(as_path(file), overwrite) as draft, disk_errors(draft.path):
            draft.temporary.write_text(self.text, encoding="utf-8")
            draft.publish()

    def discretize(self, mesh: float | Mapping[str, float] | None = None, rule: str = "midpoint") -> System:
        """Put the model on `mesh` cells for each continuous state, or on its own; `rule` is midpoint, galerkin or
        gauss."""
        from ipmfast.api.system import System
        from ipmfast.discrete.discretisation import Discretisation

        return System(Discretisation(self._definition, mesh, rule))

    def __repr__(self) -> str:
        states = ", ".join(
            state.name + (f" on [{state.domain[0]:g}, {state.domain[1]:g}]" if state.kind == "continuous" else "")
            for state in self._definition.states
        )
        return f"<Model {self.name!r}: {states}; {len(self._definition.parameters)} parameters>"


def load(model: str | os.PathLike[str], /, **parameters: Any) -> Model:
    """A built-in model by name, or a model file, with any parameters changed."""
    return Model._of(find(model).with_parameters(parameters))


def thistle(**parameters: Any) -> Model:
    """The Platte thistle with Beverton-Holt establishment; `delta` sets the competition from adults."""
    return load("thistle", **parameters)


def veratrum(**parameters: Any) -> Model:
    """Veratrum album, with seedlings and a seed bank."""
    return load("veratrum", **parameters)


def lure(A: Any, b: Any, c: Any, f: str | Callable[..., Any], d: Any = None, *, forcing: str | None = None) -> Model:
    """The matrix model x' = Ax + b f(u, c·x, d·x) + v b, with one state, "stages", that starts at b.

    `f` is a named establishment such as "ricker(6, 1)", into which u enters by `forcing`; or an expression in u, y
    and z; or a function f(y), f(u, y) or f(u, y, z).
    """
    with located("lure"):
        matrix = as_finite("A", A, [2])
        vectors = {
            key: as_finite(key, np.ravel(value), [1])
            for key, value in (("b", b), ("c", c), ("d", d))
            if value is not None
        }
        if {*matrix.shape, *map(len, vectors.values())} != {len(matrix)}:
            shapes = ", ".join(f"{key} has {len(value)}" for key, value in vectors.items())
            raise InputError(
                f"A must be square, with a value in each vector for each row; A is {matrix.shape}, {shapes}."
            )
        for key, value in (("A", matrix), ("b", vectors["b"]), ("c", vectors["c"])):
            if value.min() < 0:
                raise InputError(f"{key}{np.argwhere(value < 0)[0].tolist()} is negative; A, b and c cannot be.")
    recruitment: dict[str, Any] = {"offspring": {"stages": "c[x]"}, "recruits": {"stages": "b[x]"}}
    recruitment |= {"competition": {"stages": "d[x]"}} if d is not None else {}
    recruitment |= {"forcing": forcing} if forcing else {}
    if isinstance(f, str) and f.partition("(")[0].strip() in laws.ARITIES:
        recruitment["establishment"] = f
    else:
        names = argument_names(f) if callable(f) else None
        recruitment["f"] = (lambda y: f(y)) if callable(f) and names and len(names) == 1 else f
    return Model(
        name="Lur'e system",
        parameters={"A": matrix, **vectors},
        states={"stages": {"classes": len(matrix), "initial": "b[x]"}},
        transitions=[{"from": "stages", "to": "stages", "kind": "survival", "kernel": "A[x_next, x]"}],
        recruitment=recruitment,
    )
