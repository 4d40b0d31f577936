"""A linear solver that is set up once for a sparsity pattern and refactorised when the values change."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from inversion.errors import InputError, SolveError
from inversion.linalg import kernels
from inversion.linalg.agreed import agreed
from inversion.linalg.counters import tally
from inversion.linalg.events import logged
from inversion.linalg.ksp import PetscSolver, given_options
from inversion.linalg.layout import Array
from inversion.linalg.methods import Method, Way, factorising_pays, options_of, suits_multifrontal, ways_to_try
from inversion.linalg.multifrontal import Multifrontal
from inversion.linalg.null_space import Modes, NullSpace, balance, free_modes, rough
from inversion.linalg.replicated import ReplicatedFactors, SuperLU
from inversion.linalg.sparse import SparseMatrix

T = TypeVar("T")

_RESIDUAL = 1e-4  # a solution that leaves more of its load is none
_UNDETERMINED = 1e-3  # a known solution that comes back with a larger error shows a null space
_UNSTABLE = 1e-10  # a larger backward error shows that pivoting within blocks was not enough
_MEMORY = 3  # matrices for which a success, or a wide block, counts: the next ones may be of another kind
_INEXACT = 3  # solves to a loose tolerance that cost as much as an exact one

_loosest: list[float | None] = [None]


@contextmanager
def roughly(tolerance: float) -> Iterator[None]:
    """Within the block, iterative solves for derivatives need only reach `tolerance`. Those for states stay exact."""
    _loosest.append(tolerance)
    try:
        yield
    finally:
        _loosest.pop()


class LinearSolver:
    """Solves with a sparse matrix and with its transpose, from one factorisation or multigrid hierarchy.

    When a way of solving fails, the next one is tried. One that fails more often than not is given up.

    Args:
        name: The prefix of its PETSc options (`-forward_ksp_monitor`), which override everything else.
        method: "auto" chooses by `dimension`, size and rank count.
        dimension: That of the mesh behind the matrix.
        counted: The prefix of the names under which its work is tallied.
        modes: Gives the states that a PDE's matrix may leave free. Those that it does are fixed.

    Attributes:
        repeats: How many solves like the first each matrix is known to serve, as in a march through time.
    """

    def __init__(
        self,
        name: str,
        method: Method = "auto",
        *,
        dimension: int = 2,
        counted: str = "",
        modes: Callable[[], Modes] | None = None,
    ) -> None:
        if isinstance(method, str) and method not in ("auto", "direct", "multigrid"):
            raise InputError(
                f"Unknown linear solver {method!r}. Use 'auto', 'direct', 'multigrid' or a table of PETSc options."
            )
        self._name, self.method, self._dimension, self._counted = name, method, dimension, counted
        self._modes, self.repeats = modes and cache(modes), 1
        self._null_space: NullSpace | None = None
        self._is_known_regular = False
        self._way: Way | None = None
        self._record: Counter[Way] = Counter()  # of each way, its successes less its failures
        self._factorise_for = 0  # so many more matrices, since a recent one had many loads
        self._said: set[str] = set()
        self.matrix: SparseMatrix
        self._backend: ReplicatedFactors | PetscSolver

    def twin(self) -> LinearSolver:
        """Return a solver with the same settings, for another matrix of the same kind."""
        twin = LinearSolver(self._name, self.method, dimension=self._dimension, counted=self._counted)
        twin._modes, twin._record, twin._is_known_regular = self._modes, self._record, self._is_known_regular
        return twin

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact, so that a tolerance saves nothing."""
        return self._backend.is_direct

    @logged("Factorise")
    def update(self, matrix: SparseMatrix) -> None:
        """Factorise `matrix`, keeping what serves from the last one: its analysis, or multigrid's coarse spaces."""
        self.matrix = matrix
        diagonal = self._inspect()
        self._find_null_space()
        self._regular = self._null_space.regular(matrix) if self._null_space else matrix
        self._ways = self._choose(diagonal)
        self._is_set_up = False
        self._trying(lambda: None)

    @logged("LinearSolve")
    def solve(self, b: Array, *, transpose: bool = False, tolerance: float | None = None) -> Array:
        """Solve for a vector or block. `tolerance` loosens an iterative method's relative residual."""
        transpose, tolerance = transpose and not self.is_symmetric, tolerance or _loosest[-1]
        return self._solving(
            b, lambda load: self._backend.solve(load, transpose=transpose, tolerance=tolerance), tolerance
        )

    def solve_checked(self, b: Array) -> Array:
        """Solve, and make sure that there is a solution and only one."""
        if self._null_space:
            self._null_space.require_balance(b, self._name)
        return self._solving(b, self._verified)

    def precondition(self, b: Array) -> Array:
        """Apply a fixed approximation of the inverse: the factorisation, or one multigrid cycle."""
        if self.is_direct:
            return self.solve(b)
        assert isinstance(self._backend, PetscSolver)
        tally[self._counted + "solves"] += 1 if b.ndim == 1 else b.shape[1]
        return self._backend.precondition(b)

    def _inspect(self) -> str:
        """Find out whether the matrix is symmetric, and return what its diagonal is."""
        matrix, probe = self.matrix, self._probe
        image, diagonal = matrix @ probe, matrix.diagonal()
        # Rows may differ in scale by many orders, so each is compared with its own entries.
        skew = np.abs(image - matrix.transpose(probe)) > 1e-12 * (np.abs(diagonal) + np.abs(image))
        counts = np.array([image.sum(), *map(np.count_nonzero, (skew, diagonal < 0, diagonal == 0))])
        size, asymmetric, negative, zero = matrix.domain.reduce(counts)
        if not np.isfinite(size):
            raise SolveError(f"The {self._name} matrix has entries that are not finite.")
        self.is_symmetric = not asymmetric
        return "partly zero" if zero else "nonzero" if negative else "positive"

    @cached_property
    def _probe(self) -> Array:
        return rough(self.matrix.domain)

    @cached_property
    def _may_use_multifrontal(self) -> bool:
        """Options on the command line ask for a KSP."""
        layout = self.matrix.domain
        suits = suits_multifrontal(layout, self._dimension) and not given_options(self._name)
        return suits and kernels.are_available(layout.comm)

    def _find_null_space(self) -> None:
        if not self._modes or (self._way and self._modes().are_held and not self._null_space):
            return
        modes = self._modes()
        basis = free_modes(self.matrix, modes)
        if not basis.shape[1]:
            self._null_space = None
        elif not (self._null_space and self._null_space.spans(basis)):
            self._null_space, self._is_known_regular = NullSpace(self.matrix, basis, modes.mass), False

    def _choose(self, diagonal: str) -> list[Way]:
        if not isinstance(self.method, str):
            return [Way.GIVEN]
        layout, multifrontal = self.matrix.domain, self._may_use_multifrontal
        *first, last = ways_to_try(
            self.method, layout, self._dimension, diagonal, symmetric=self.is_symmetric, multifrontal=multifrontal
        )
        if self._factorise_for:
            first, self._factorise_for = [way for way in first if not way.is_multigrid], self._factorise_for - 1
        return [*(way for way in first if self._record[way] >= 0), last]

    def _solving(self, b: Array, solve: Callable[[Array], Array], tolerance: float | None = None) -> Array:
        columns = 1 if b.ndim == 1 else b.shape[1]
        tally[self._counted + "solves"] += columns
        if factorising_pays(
            self.matrix.domain, self._dimension, self.repeats * columns / (_INEXACT if tolerance else 1)
        ):
            self._factorise_for = _MEMORY
            if self._ways[0].is_multigrid and len(self._ways) > 1:
                self._ways, self._is_set_up = self._ways[1:], False
        if not self._null_space:
            return self._trying(lambda: solve(b))
        load = self._null_space.load(b)
        return self._null_space.centred(self._trying(lambda: solve(load)))

    def _trying(self, action: Callable[[], T]) -> T:
        """Do something with the first way that can, set up for the present matrix."""
        failures: dict[Way, SolveError] = {}
        while True:
            way = self._ways[0]
            try:
                if not self._is_set_up:
                    self._set_up(way)
                result = action()
                break
            except SolveError as error:
                self._is_set_up = False
                if way.is_multigrid and isinstance(self._backend, PetscSolver) and self._backend.reuses_coarse_spaces:
                    self._backend.close()
                    continue
                failures[way] = error
                if len(self._ways) == 1:
                    raise SolveError(self._explain(way, error)) from None
                del self._ways[0]
        for failed, reason in failures.items():
            self._record[failed] -= 2  # it was counted as a success when it was set up
            if failed.is_multigrid:
                self._warn(f"The {self._name} solve by {failed.value} failed ({reason}), so the matrix is factorised.")
        return result

    def _set_up(self, way: Way) -> None:
        matrix = self._regular
        if way is not self._way:
            if self._way and isinstance(self._backend, PetscSolver):
                self._backend.close()
            self._way, self._backend = way, self._create(way)
        if way.is_multigrid and self._modes and matrix.mat.getBlockSize() > 1:
            _set_near_null_space(matrix, self._modes().vectors)
        self._record[way] = min(self._record[way] + 1, _MEMORY)
        tally[self._counted + "factorisations"] += 1
        self._backend.update(matrix)
        if way in (Way.BLOCK_LU, Way.SMALL_LU):
            self._require_stability()
        self._is_set_up = True

    def _create(self, way: Way) -> ReplicatedFactors | PetscSolver:
        if way in (Way.CHOLESKY, Way.BLOCK_LU):
            return Multifrontal(self._dimension, definite=way is Way.CHOLESKY)
        if way is Way.SMALL_LU:
            return SuperLU()
        if not isinstance(self.method, str):
            return PetscSolver(self._name, self.method, from_user=True)
        options = options_of(way, self.matrix.domain, self._dimension, may_fall_back=len(self._ways) > 1)
        return PetscSolver(self._name, options)

    def _verified(self, b: Array) -> Array:
        if not self._is_known_regular:
            self._require_uniqueness()
        x = self._backend.solve(b)
        if isinstance(self._backend, PetscSolver):
            self._backend.note_iterations()
        with np.errstate(all="ignore"):
            rest = self._regular @ x - b
            error, size = self.matrix.domain.reduce(np.array([np.vdot(rest, rest), np.vdot(b, b)]))
        if not error <= _RESIDUAL**2 * size:
            raise SolveError("the solution does not satisfy the equations")
        return x

    def _require_uniqueness(self) -> None:
        """Solve for a known state. A singular matrix loses a part of it, though rounding lets it be factorised."""
        if self.is_direct or (self._way is not Way.GIVEN and not given_options(self._name)):  # else it may be loose
            scales = balance(self._regular)
            known = scales * (1 + self._probe)
            error = np.abs(self._backend.solve(self._regular @ known) - known) / scales
            if self.matrix.domain.any(~(error <= _UNDETERMINED)):
                raise SolveError("it has a null space, so the equations leave a part of the state undetermined")
        self._is_known_regular = True
        if self._null_space:
            self._warn(
                "Nothing fixes the level or the position of a part of the state, so its mean is taken to be zero. "
                "Add a Dirichlet condition to choose otherwise."
            )

    def _require_stability(self) -> None:
        matrix, scales = self._regular, balance(self._regular)
        b = matrix @ (scales * self._probe)
        with np.errstate(all="ignore"):
            error = matrix.domain.norm(scales * (matrix @ self._backend.solve(b) - b))
        if not error <= _UNSTABLE * matrix.domain.norm(scales * b):
            raise SolveError("it needs more pivoting")

    def _explain(self, way: Way, error: SolveError) -> str:
        if way is Way.LU:
            return (
                f"The {self._name} matrix is singular ({error}). Check that boundary conditions hold every piece of "
                "the mesh and every field, and that mixed elements are a stable pair."
            )
        return (
            f"The {self._name} solve by {way.value} failed ({error}). The matrix may be singular: check the boundary "
            "conditions, or choose linear_solver = 'direct'."
        )

    def _warn(self, message: str) -> None:
        if self.matrix.domain.comm.rank == 0 and message not in self._said:
            self._said.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=1)


def _set_near_null_space(matrix: SparseMatrix, vectors: Array) -> None:
    """Tell multigrid the motions that its coarse spaces must hold."""
    if matrix.mat.getNearNullSpace():
        return
    sizes, directions = agreed(matrix.domain.comm, np.linalg.eigh, matrix.domain.dot(vectors, vectors))
    independent = sizes > 1e-10 * sizes[-1]
    columns = (vectors @ directions[:, independent] / np.sqrt(sizes[independent])).T
    basis = [matrix.mat.createVecRight() for _ in columns]
    for vector, column in zip(basis, columns, strict=True):
        vector.array_w[:] = column
    matrix.mat.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.mat.comm))
