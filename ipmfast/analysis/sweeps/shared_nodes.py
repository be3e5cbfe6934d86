"""The rows of a sweep on a grid that is too large to stack: one by one, on nodes chosen once for all."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ipmfast.analysis.algebra.assembly import fits
from ipmfast.analysis.algebra.matrices import Matrices, is_defined_at, is_worth_reducing, low_density
from ipmfast.analysis.algebra.spectra import Spectrum
from ipmfast.analysis.demography.assessment import Assessment
from ipmfast.analysis.demography.lifetimes import Lifetimes
from ipmfast.analysis.demography.low_density import births_of, spectrum_at_low_density
from ipmfast.analysis.sweeps.flows import Blueprint, Rows
from ipmfast.analysis.sweeps.nodes import RowTests, meshes_for
from ipmfast.analysis.sweeps.one_by_one import assessment_of
from ipmfast.analysis.sweeps.quantities import GENERATIONS, Columns, Group, needs_equilibrium
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.errors import InputError


def serves(discrete: Discretisation, swept: Collection[str], groups: Collection[Group]) -> bool:
    """Whether nodes can be shared for these groups. The search for a density chooses its own."""
    if discrete.signed or discrete.rule.kind == "galerkin" or not is_defined_at(discrete, low_density(discrete)):
        return False
    if discrete.feedback(swept) and needs_equilibrium(groups):
        return False
    return discrete.mesh.has_traits and is_worth_reducing(discrete)


def shared_meshes_for(discrete: Discretisation, sample: Columns, rows: int) -> list[Mesh]:
    """On which to try a row, in turn. There are none if no nodes suit the sample."""
    flows = discrete.equations().flows
    reduced = [mesh for mesh in meshes_for(discrete, sample, rows, most_nodes=np.inf) if mesh is not discrete.mesh]
    return [mesh for mesh in reduced if fits(flows, mesh, low_density(discrete))]


class SharedNodes:
    """The method on one set of nodes, for rows that are known to keep the limits on the rates."""

    def __init__(self, discrete: Discretisation, swept: Collection[str], mesh: Mesh) -> None:
        self._blueprint = Blueprint(discrete, swept, mesh)
        self._tests = RowTests(self._blueprint)

    def assessment_at(self, changes: Mapping[str, float], groups: Collection[Group]) -> Assessment | None:
        """None unless the row can vouch for the nodes."""
        blueprint = self._blueprint
        row = Rows(blueprint, {name: np.array([value]) for name, value in changes.items()})
        if not self._tests.has_low_strain(row):
            return None
        try:
            assessment = assessment_of(Matrices(blueprint.discrete, blueprint.mesh, {**blueprint.values, **changes}))
            is_smooth = all(
                self._tests.has_smooth_sums(row, counts[None]) for counts in _populations(assessment, groups)
            )
        except (InputError, np.linalg.LinAlgError):  # if the row is to blame, it will say so on its own nodes
            return None
        return assessment if is_smooth else None


def _populations(assessment: Assessment, groups: Collection[Group]) -> Iterator[np.ndarray]:
    """The counts from which these groups are summed."""
    matrices = assessment.matrices
    definition = matrices.discrete.definition
    if assessment.demography:
        stable = spectrum_at_low_density(matrices).right
        yield stable
        if GENERATIONS in groups and definition.is_split:
            yield Lifetimes(matrices).visits(births_of(matrices) @ stable)
    if needs_equilibrium(groups):
        yield matrices.spectrum.right if definition.recruitment else Spectrum(matrices.survival).right
        if assessment.balance:
            yield assessment.balance.per_recruit
            yield matrices.accumulated(matrices.immigrants())
