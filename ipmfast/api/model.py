"""A model, and the ways to get one."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ipmfast.definition.definition import Definition
from ipmfast.definition.library import find
from ipmfast.definition.parts import copied
from ipmfast.definition.structure import State
from ipmfast.errors import InputError
from ipmfast.support.safe_writing import PendingFile, disk_errors
from ipmfast.support.validation import as_path

if TYPE_CHECKING:
    from ipmfast.api.system import System


class Model:
    """A population's states and vital rates, before any mesh is chosen.

    The arguments are the parts of a model file. Wherever a file has an expression, such as
    ``"logistic(a + b * x)"``, a number or a Python function of NumPy arrays will also do. A function's arguments are
    matched by name to the size ``x``, the next size ``x_next``, traits, parameters, rates and observables, even if
    they have defaults. Its value at each size must not depend on the other sizes in the array.

    Parameters
    ----------
    states : dict
        For each state, by name: ``domain`` and ``mesh`` for a density over size, or ``classes`` for stages (their
        number, or their names), or neither for a single number such as a seed bank. ``initial`` is its starting
        density. ``traits`` gives up to two more things in which individuals differ, each with ``classes`` or a
        ``domain``, as in ``{"age": {"classes": 22}}``; the state's expressions may use their names.
    transitions : list of dict, optional
        The flows between states, which add up. Each has ``from``, ``to``, a ``kind`` ("survival", "reproduction",
        or "both" if they cannot be told apart), a ``rate`` for each individual, and the distribution of the new
        ``size`` or else a whole ``kernel``. ``eviction`` says what happens to those that land outside the domain.
        ``keeps_size`` may stand in place of a ``size``. ``becomes`` gives each trait's next value: a class, as in
        ``{"age": "min(age + 1, 21)"}``, a distribution, or "x" for the present size. Survivors keep a trait that it
        does not name.
    parameters : dict, optional
        Numbers, or lists of them with up to three indices, by name.
    rates : dict, optional
        Named expressions, which other expressions may use.
    observables : dict, optional
        Weighted totals such as ``{"N": {"plants": 1}}``. They are recorded at each step, and rates may depend on them.
    recruitment : dict, optional
        Density-dependent recruitment: the ``offspring`` of each individual, its weight in ``competition``, the share
        of offspring that succeed in ``establishment``, and the sizes of the ``recruits``.
    immigration : dict, optional
        The density or number that arrives in each state at each step.
    forcing : dict, optional
        Signals, such as ``{"year": "choice([0, 1])"}``, that apply unless a run gives its own.
    allow : list of str, optional
        What is intended although it looks like a mistake: "eviction", "survival_above_one" or "negative_rates".
    name, description, source : str, optional
        What the model is called, what it describes, and where its numbers come from.

    Raises
    ------
    InputError
        If a part is missing or cannot be read.

    See Also
    --------
    load : A built-in model, or one from a file.
    matrix : A model from a projection matrix.
    lure : A matrix model with density-dependent recruitment.

    Examples
    --------
    >>> import ipmfast
    >>> model = ipmfast.Model(
    ...     name="herb",
    ...     parameters={"seeds": 0.5},
    ...     states={"plants": {"domain": [-2, 8], "initial": "normal(2, 1)"}},
    ...     transitions=[
    ...         {"from": "plants", "to": "plants", "kind": "survival", "rate": 0.6, "size": "normal(1 + x / 2, 0.5)"},
    ...         {"from": "plants", "to": "plants", "kind": "reproduction", "rate": "seeds", "size": "normal(1, 0.5)"},
    ...     ],
    ... )
    >>> model
    <Model 'herb': plants on [-2, 8]; 1 parameter>
    >>> round(model.discretize().analyze().growth_rate, 3)
    1.1
    """

    def __init__(
        self,
        *,
        states: Mapping[str, Mapping[str, object]],
        transitions: Sequence[Mapping[str, object]] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        rates: Mapping[str, object] | None = None,
        observables: Mapping[str, Mapping[str, object]] | None = None,
        recruitment: Mapping[str, object] | None = None,
        immigration: Mapping[str, object] | None = None,
        forcing: Mapping[str, str] | None = None,
        allow: Sequence[str] | None = None,
        name: str = "model",
        description: str | None = None,
        source: str | None = None,
    ) -> None:
        # In the order in which a model file lists them
        parts = {
            "name": name,
            "description": description,
            "source": source,
            "allow": allow,
            "parameters": parameters,
            "states": states,
            "rates": rates,
            "observables": observables,
            "transitions": transitions,
            "recruitment": recruitment,
            "immigration": immigration,
            "forcing": forcing,
        }
        self._definition = Definition({key: part for key, part in parts.items() if part is not None})
        self._definition.scope.warn_of_defaults()

    @property
    def name(self) -> str:
        """What the model is called in reports and run files."""
        return self._definition.name

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the parameters' values, by name. Use `with_parameters` to change them."""
        return copied(self._definition.parameters)

    @property
    def stages(self) -> dict[str, list[str]]:
        """The names of the classes, for each state and trait that has them. A trait's key is such as "deer_sex"."""
        return {
            state.mesh_name(key): list(dimension.stage_names)
            for state in self._definition.states
            for key, dimension in state.dimensions.items()
            if dimension.stage_names
        }

    @property
    def parts(self) -> dict[str, Any]:
        """A copy of the model's parts, to edit and build a variant from: ``Model(**parts)``."""
        return copied(self._definition.parts)

    @property
    def text(self) -> str:
        """The text of the model's file, in TOML."""
        return self._definition.text

    def with_parameters(self, /, **values: ArrayLike) -> Model:
        """Make a copy of the model with other values for some parameters.

        Parameters
        ----------
        **values : float or array_like
            The new values, by name. One entry of a list is named as in `**{"A[2, 1]": 0.3}`, counting from 0.

        Returns
        -------
        Model
            The copy. This model does not change.

        Raises
        ------
        InputError
            If the model has no such parameter, or a value is not finite.

        Examples
        --------
        >>> import ipmfast
        >>> ipmfast.load("soay").with_parameters(growth_sd=0.1).parameters["growth_sd"]
        0.1
        """
        return _model_of(self._definition.with_parameters(values))

    def save(self, file: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to a file that `load` and the command line can read.

        Parameters
        ----------
        file : str or path
            Its name, which usually ends in ".toml".
        overwrite : bool, default False
            Whether to replace a file that exists.

        Raises
        ------
        InputError
            If the model holds Python functions, or the file cannot be written.
        """
        if self._definition.has_functions:
            raise InputError(f"{self.name}: a model file cannot hold Python functions; write them as expressions.")
        with PendingFile(as_path(file), overwrite) as pending, disk_errors(pending.path):
            pending.temporary.write_text(self.text, encoding="utf-8")
            pending.publish()

    def discretize(self, mesh: float | Mapping[str, float] | None = None, rule: str = "midpoint") -> System:
        """Put the model on a mesh of sizes, ready to simulate or analyse.

        Parameters
        ----------
        mesh : int or dict, optional
            The number of cells for every continuous state, or for some by name. By default each has the model's own.
            A trait with a domain is set by name too: ``{"plants": 200, "q": 50}``, or "plants_q" for one state's alone.
        rule : {"midpoint", "galerkin", "gauss"}, default "midpoint"
            How the kernel becomes a matrix. "midpoint" takes its value at the cells' centres. "galerkin" averages it
            over the cells, and so keeps the mass of growth that is narrower than a cell. "gauss" takes it at
            Gauss-Legendre points, and needs the fewest cells if the kernel is smooth.

        Returns
        -------
        System

        Raises
        ------
        InputError
            If the mesh does not fit in memory, or a rate is not valid on it, such as a survival above 1.

        Examples
        --------
        >>> import ipmfast
        >>> ipmfast.load("soay").discretize(mesh=250)
        <System 'Soay sheep': midpoint; cells: sheep 250>
        >>> ipmfast.load("soay-age").discretize(mesh=250)
        <System 'Soay sheep by age': midpoint; cells: sheep 22 x 250>
        """
        # Imported here, so that reading a model does not wait for the compiled engine.
        from ipmfast.api.system import System
        from ipmfast.discrete.discretisation import Discretisation

        return System(Discretisation(self._definition, mesh, rule))

    def __repr__(self) -> str:
        states = ", ".join(_describe_state(state) for state in self._definition.states)
        count = len(self._definition.parameters)
        return f"<Model {self.name!r}: {states}; {count} {'parameter' if count == 1 else 'parameters'}>"


def definition_of(model: Model) -> Definition:
    """The checked parts behind a model, for the package's own use."""
    return model._definition


def _model_of(definition: Definition) -> Model:
    """A model around parts that are already checked."""
    model = Model.__new__(Model)
    model._definition = definition
    return model


def _describe_state(state: State) -> str:
    words = [state.name]
    if state.kind == "continuous":
        lower, upper = state.domain
        words.append(f"on [{lower:g}, {upper:g}]")
    if state.traits:
        words.append(f"by {' and '.join(trait.name for trait in state.traits)}")
    return " ".join(words)


def load(model: str | os.PathLike[str], /, **parameters: ArrayLike) -> Model:
    """Get a built-in model, or read a model file.

    Parameters
    ----------
    model : str or path
        The name of a built-in model (``ipmfast models`` lists them), or the path of a TOML file. A table such as a
        CSV file is read as a projection matrix, as by `matrix`.
    **parameters : float or array_like
        Values that replace those of the model.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If there is no such model or parameter, or the file is not a valid model.

    Examples
    --------
    >>> import ipmfast
    >>> ipmfast.load("soay", growth_sd=0.1).save("sheep.toml")
    >>> ipmfast.load("sheep.toml")
    <Model 'Soay sheep': sheep on [1.6, 3.7]; 11 parameters>
    """
    return _model_of(find(model).with_parameters(parameters))


def thistle(**parameters: ArrayLike) -> Model:
    """Get the built-in model of the Platte thistle, with Beverton-Holt establishment.

    Parameters
    ----------
    **parameters : float
        Values that replace the published ones. ``delta`` sets the competition from adults, and is 0 by default.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ipmfast
    >>> ipmfast.thistle(delta=25).parameters["delta"]
    25.0
    """
    return load("thistle", **parameters)


def veratrum(**parameters: ArrayLike) -> Model:
    """Get the built-in model of Veratrum album, with seedlings and a seed bank.

    Parameters
    ----------
    **parameters : float
        Values that replace the published ones.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ipmfast
    >>> ipmfast.veratrum(v=2).parameters["v"]
    2.0
    """
    return load("veratrum", **parameters)
