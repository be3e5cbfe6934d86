"""Solving with shift x I - K, by LU factors; or for a `ChainedKernel`, by iteration.

Where K has no negative entry, no rows are swapped. Then, with a shift above K's spectral radius, the factors and the
solves only ever add numbers of one sign, off the diagonal. So even a count of 1e-200 keeps its digits.
"""

from __future__ import annotations

import numpy as np

from ipmfast.analysis.algebra import iteration
from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.kernel import Kernel, SparseKernel, is_signed
from ipmfast.analysis.algebra.unchained import as_band
from ipmfast.errors import InputError
from ipmfast.support.lazy import cached_property

SMALL_BLOCK = 32  # rows that are eliminated one by one
SIGNED_PIVOTS = 0.01  # with negative entries, rows are swapped where a pivot is below this share of its column
WORTH_OF_FACTORS = 500  # products with a chain, which take about as long as making it sparse and factoring it


class DenseResolvent:
    """(shift I - K)^-1 for an array."""

    def __init__(self, kernel: np.ndarray, shift: complex) -> None:
        from scipy.linalg import get_lapack_funcs

        identity = np.eye(len(kernel))
        matrix = shift * identity - kernel
        # Unlike `lu_factor`, this does not warn of a pivot of 0, which shows in `is_above`.
        self._factors, self._swaps, _ = get_lapack_funcs("getrf", [matrix])(matrix, overwrite_a=True)
        no_swaps = np.arange(len(kernel), dtype=self._swaps.dtype)
        if (self._swaps != no_swaps).any() and not is_signed(kernel):
            self._factors = np.asfortranarray(shift * identity - kernel)
            self._swaps = no_swaps
            with np.errstate(all="ignore"):
                _eliminate(self._factors)

    @property
    def is_above(self) -> bool:
        """Whether the shift is above the spectral radius of a non-negative K: just then, every pivot is positive."""
        return bool((self._factors.diagonal() > 0).all())

    def solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        from scipy.linalg import lu_solve

        return lu_solve((self._factors, self._swaps), vector, trans=int(transposed), check_finite=False)


def _eliminate(matrix: np.ndarray) -> None:
    """Overwrite a matrix with its LU factors, with no rows swapped. LAPACK has no such routine."""
    from scipy.linalg import get_blas_funcs

    if len(matrix) <= SMALL_BLOCK:
        for pivot in range(len(matrix) - 1):
            rest = slice(pivot + 1, None)
            matrix[rest, pivot] /= matrix[pivot, pivot]
            matrix[rest, rest] -= np.outer(matrix[rest, pivot], matrix[pivot, rest])
        return
    solve_triangular = get_blas_funcs("trsm", [matrix])
    first = slice(0, len(matrix) // 2)
    second = slice(len(matrix) // 2, None)
    corner = matrix[first, first]
    _eliminate(corner)
    matrix[first, second] = solve_triangular(1, corner, matrix[first, second], lower=True, diag=True)
    matrix[second, first] = solve_triangular(1, corner, matrix[second, first], side=1)
    matrix[second, second] -= matrix[second, first] @ matrix[first, second]
    _eliminate(matrix[second, second])


class SparseResolvent:
    """(shift I - K)^-1 for a band with pools.

    Each pool is one more unknown, and is eliminated last. What is then left of the pools' rows is the renewal
    equation, I - departures (shift I - band)^-1 arrivals.
    """

    def __init__(self, kernel: SparseKernel, shift: complex) -> None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        self._arguments = (kernel, shift)
        self._order = kernel.order
        self._size = len(kernel)
        diagonal = np.where(self._order < len(kernel), shift, 1.0)
        matrix = diags_array(diagonal, format="csc") - kernel.in_order
        threshold = SIGNED_PIVOTS if kernel.band.data.min(initial=0) < 0 else 0.0
        try:
            self._factors = splu(matrix, "NATURAL", threshold, options={"SymmetricMode": True, "Equil": False})
        except RuntimeError:  # a pivot is 0
            self._factors = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SparseResolvent, self._arguments  # SciPy's factors cannot be pickled

    @cached_property
    def is_above(self) -> bool:
        """Whether the shift is above the spectral radius of a non-negative K: just then, every pivot is positive."""
        if self._factors is None:
            return False
        no_swaps = np.array_equal(self._factors.perm_r, self._factors.perm_c)
        return no_swaps and bool((self._factors.U.diagonal() > 0).all())

    def solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._factors is None:
            return np.full(self._size, np.nan)
        with_pools = np.concatenate([vector, np.zeros(len(self._order) - self._size)])
        in_order = self._factors.solve(with_pools[self._order], "T" if transposed else "N")
        solution = np.empty_like(in_order)
        solution[self._order] = in_order
        return solution[: self._size]


class ChainedResolvent:
    """(shift I - K)^-1 for chains. It turns to sparse factors, if there are any, once iterating has cost as much."""

    def __init__(self, kernel: ChainedKernel, shift: complex) -> None:
        self._kernel = kernel
        self._shift = shift
        self._products = 0  # so far

    @cached_property
    def is_above(self) -> bool:
        """Whether the shift is above the spectral radius of a non-negative K.

        Just then, a positive right-hand side has a positive solution.
        """
        if self._kernel.sum(axis=0).max(initial=0) < self._shift.real:
            return True
        solution = self._by_iteration(np.ones(len(self._kernel)), transposed=True)
        return self._factors.is_above if solution is None else bool((solution > 0).all())

    def solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        if vector.ndim == 2:
            return np.column_stack([self.solve(column, transposed) for column in vector.T])
        solution = self._by_iteration(vector, transposed)
        return self._factors.solve(vector, transposed) if solution is None else solution

    def _by_iteration(self, vector: np.ndarray, transposed: bool) -> np.ndarray | None:
        """None if it fails, or if it is time for the factors."""
        kernel = self._kernel.T if transposed else self._kernel
        bound = kernel.absolute().__matmul__ if kernel.is_signed else None

        def step(counts: np.ndarray) -> np.ndarray:
            self._products += 1
            return kernel @ counts

        solution = None
        with np.errstate(all="ignore"):
            if self._products < WORTH_OF_FACTORS:
                solution = iteration.solution(step, bound, self._shift, vector, iteration.BRIEF)
            if solution is None and as_band(self._kernel) is None:
                solution = iteration.solution(step, bound, self._shift, vector, iteration.PATIENT)
        if solution is None:
            self._products = WORTH_OF_FACTORS
        return solution

    @cached_property
    def _factors(self) -> SparseResolvent:
        band = as_band(self._kernel)
        if band is None:
            raise too_slow("the sums over a lifetime", len(self._kernel))
        return SparseResolvent(band, self._shift)


def too_slow(what: str, nodes: int) -> InputError:
    """For an iteration that has failed."""
    return InputError(
        f"{what} did not settle on {nodes:,} combinations of size and traits. Lives or cycles of many hundreds "
        "of steps can cause that; use a coarser mesh, or a longer step."
    )


Resolvent = DenseResolvent | SparseResolvent | ChainedResolvent


def resolvent(kernel: Kernel, shift: complex) -> Resolvent:
    """The factors of shift x I - K. A complex vector needs a complex shift."""
    if isinstance(kernel, ChainedKernel):
        return ChainedResolvent(kernel, shift)
    return DenseResolvent(kernel, shift) if isinstance(kernel, np.ndarray) else SparseResolvent(kernel, shift)
