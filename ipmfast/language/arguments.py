"""Which of a model's names each argument of a Python function is given."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError, unknown

UserFunction = Callable[..., object]

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_LIBRARIES = ("numpy", "scipy")  # their options, such as a spline's `nu`, were not named with the model in mind


class Default(NamedTuple):
    """An argument that is given one of the model's names in place of its default."""

    function: str
    name: str
    value: object


@dataclass(frozen=True)
class Matched:
    """A user's function, to be called with a value for each of `names` in order.

    Attributes
    ----------
    names
        The model's names. The last of them are passed as the `keywords`.
    defaults
        Those that they replace.
    """

    function: UserFunction
    names: list[str]
    keywords: list[str]
    defaults: list[Default]

    def __call__(self, *args: object) -> object:
        if not self.keywords:
            return self.function(*args)
        by_position = len(args) - len(self.keywords)
        return self.function(*args[:by_position], **dict(zip(self.keywords, args[by_position:], strict=True)))


def label(function: UserFunction) -> str:
    """What messages and files call a function."""
    if isinstance(function, Matched):
        return label(function.function)
    return str(getattr(function, "__name__", type(function).__name__))


def match(
    function: UserFunction, variables: Sequence[str], shapes: Mapping[str, tuple[int, ...]], unusable: Collection[str]
) -> Matched:
    """Match the arguments by name to the `variables`, and to the model's other names, whose `shapes` are given.

    Leading arguments with other names and no default take the `variables` in order. An argument keeps its default if
    its name is `unusable` here, or if the default is another kind of thing, such as a fitted model.
    """
    shapes = {**shapes, **dict.fromkeys(variables, ())}
    names = _leading_names(function, variables, shapes)
    keywords: list[str] = []
    defaults = []
    for position, argument in enumerate(_open_arguments(function)):
        key = argument.name
        if argument.default is Parameter.empty:
            if argument.kind != Parameter.KEYWORD_ONLY:
                continue
            if key not in shapes:
                raise unknown(f"argument of {label(function)}:", key, shapes)
        elif key in shapes and key not in names and key not in unusable and _stands_for(argument.default, shapes[key]):
            defaults.append(Default(label(function), key, argument.default))
        else:
            continue
        if argument.kind != Parameter.POSITIONAL_ONLY:
            keywords.append(key)
        elif position == len(names):
            names.append(key)
        else:
            raise InputError(f'{label(function)} cannot be given "{key}" by name; remove the / from its arguments.')
    return Matched(function, names + keywords, keywords, defaults)


def required_names(function: UserFunction) -> list[str] | None:
    """The names of the positional arguments that have no default, or None if the function does not say."""
    arguments = _arguments(function)
    if arguments is None or any(argument.kind == Parameter.VAR_POSITIONAL for argument in arguments):
        return None
    return [each.name for each in arguments if each.kind in _POSITIONAL and each.default is Parameter.empty]


def with_first_named(function: UserFunction, first: str) -> UserFunction:
    """The same function, for one with a single required argument, with that argument under another name."""
    others = [each for each in _open_arguments(function)[1:] if each.name != first]
    keywords = [each.replace(kind=Parameter.KEYWORD_ONLY) for each in others]

    def renamed(value: object, /, **options: object) -> object:
        return function(value, **options)

    signature = inspect.Signature([Parameter(first, Parameter.POSITIONAL_ONLY), *keywords])
    vars(renamed)["__signature__"] = signature
    renamed.__name__ = "<lambda>"  # run files know it by this name
    return renamed


def _arguments(function: UserFunction) -> list[Parameter] | None:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None


def _open_arguments(function: UserFunction) -> list[Parameter]:
    """Those that the model may fill: not a library's own options, nor what the user bound with functools.partial."""
    bound: set[str] = set()
    inner = inspect.unwrap(function)
    while isinstance(inner, functools.partial):
        bound.update(inner.keywords)
        inner = inspect.unwrap(inner.func)
    package = str(getattr(inner, "__module__", "")).partition(".")[0]
    if package in _LIBRARIES or isinstance(inner, np.ufunc):
        return []
    arguments = _arguments(function) or []
    gathering = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [argument for argument in arguments if argument.name not in bound and argument.kind not in gathering]


def _leading_names(function: UserFunction, variables: Sequence[str], known: Collection[str]) -> list[str]:
    """The name in the model of what each required positional argument is to be given."""
    names = required_names(function)
    if names is None:
        return list(variables)
    for position, given in enumerate(names):
        if given in known:
            continue
        if position >= len(variables) or variables[position] in names:
            raise unknown(f"argument of {label(function)}:", given, known)
        names[position] = variables[position]
    return names


def _stands_for(default: object, shape: tuple[int, ...]) -> bool:
    """Whether a default could be a stand-in for something of this shape."""
    if default is None:
        return True
    if not isinstance(default, numbers.Real | list | tuple | np.ndarray):
        return False
    try:
        return np.asarray(default, dtype=float).ndim == len(shape)
    except (TypeError, ValueError):
        return False
