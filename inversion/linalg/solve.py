"""A linear solver that is set up once for a sparsity pattern and refactorised when the values change."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from inversion.errors import InputError, SolveError
from inversion.linalg.counters import tally
from inversion.linalg.layout import Array
from inversion.linalg.methods import Method, direct_options, is_large, multigrid_options
from inversion.linalg.operators import by_column
from inversion.linalg.sparse import SparseMatrix, call_with_arrays

_TOLERANCE = 1e-11
_serial_numbers = count()


class LinearSolver:
    """Solves with a sparse matrix and with its transpose, from one factorisation or multigrid hierarchy.

    Args:
        name: The prefix of its PETSc options (`-forward_ksp_monitor`), which override everything else.
        method: "auto" chooses by `dimension`, size and rank count.
        dimension: That of the mesh behind the matrix.
        counted: The prefix of the names under which its work is tallied.
    """

    def __init__(self, name: str, method: Method = "auto", *, dimension: int = 2, counted: str = "") -> None:
        if isinstance(method, str) and method not in ("auto", "direct", "multigrid"):
            raise InputError(
                f"Unknown linear solver {method!r}. Use 'auto', 'direct', 'multigrid' or a table of PETSc options."
            )
        self._name, self._method, self._dimension, self._counted = name, method, dimension, counted
        self._options: dict[str, Any] | None = None
        self._needs_pivoting = False
        self._iterations: list[int] = []  # of the first and the latest checked solve with the present KSP
        self.matrix: SparseMatrix
        self._ksp: PETSc.KSP
        self._vectors: tuple[PETSc.Vec, PETSc.Vec]

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact, so that a tolerance saves nothing."""
        return self._ksp.getType() == "preonly"

    def update(self, matrix: SparseMatrix) -> None:
        """Factorise `matrix`.

        If it is the same PETSc matrix as last time, the symbolic factorisation is kept. So are multigrid's coarse
        spaces, which cost several solves, as long as `solve_checked` shows that they still serve.
        """
        layout = matrix.domain
        probe = np.sin(np.arange(layout.owned.start, layout.owned.stop) ** 2.0)
        image = matrix @ probe
        diagonal = matrix.diagonal()
        # Rows may differ in scale by many orders, so each is compared with its own entries.
        skew = np.abs(image - matrix.T @ probe) > 1e-12 * (np.abs(diagonal) + np.abs(image))
        size, asymmetric, not_positive = layout.reduce(np.array([image.sum(), skew.sum(), np.sum(diagonal <= 0)]))
        if not np.isfinite(size):
            raise SolveError(f"The {self._name} matrix has entries that are not finite.")
        self._symmetric, self._positive = not asymmetric, not not_positive
        options = self._choose(matrix)
        if options != self._options or matrix.mat != self.matrix.mat or self._has_aged():
            self._create(matrix, options)
        self.matrix = matrix
        with self._watching():
            self._ksp.getPC().setUp()  # KSPSetUp would put new values off until the first solve
        tally[self._counted + "factorisations"] += 1

    def solve(self, b: Array, *, transpose: bool = False, tolerance: float | None = None) -> Array:
        """Solve for a vector or block. `tolerance` loosens an iterative method's relative residual."""
        tally[self._counted + "solves"] += 1 if b.ndim == 1 else b.shape[1]
        transpose = transpose and not self._symmetric
        if not self.is_direct:
            self._ksp.setTolerances(rtol=max(tolerance or 0, self._tolerance))
        elif b.ndim == 2 and b.shape[1] > 3 and not transpose and self._solves_blocks():
            return self._solve_block(b)
        return by_column(lambda column: self._solve_one(column, transpose), b)

    def solve_checked(self, b: Array) -> Array:
        """Solve, and make sure that the matrix was not singular. If that fails, pivot, or coarsen anew."""
        try:
            return self._verified(b)
        except SolveError:
            if not isinstance(self._method, str) or not (self.is_direct or self._iterations):
                raise
        self._needs_pivoting, self._options = self.is_direct, None
        try:
            self.update(self.matrix)
            return self._verified(b)
        finally:
            self._needs_pivoting = False

    def precondition(self, b: Array) -> Array:
        """Apply a fixed approximation of the inverse: the factorisation, or one multigrid cycle."""
        if self.is_direct:
            return self.solve(b)
        tally[self._counted + "solves"] += 1 if b.ndim == 1 else b.shape[1]
        return by_column(lambda v: call_with_arrays(self._ksp.getPC().apply, *self._vectors, v), b)

    def _verified(self, b: Array) -> Array:
        x = self.solve(b)
        if iterations := self._ksp.getIterationNumber():  # none if b is zero
            self._iterations[1:] = [iterations]
        with np.errstate(all="ignore"):
            error, size = self.matrix.domain.reduce(np.array([np.sum((self.matrix @ x - b) ** 2), np.sum(b**2)]))
        if not error <= 1e-8 * size:
            raise SolveError(f"The {self._name} matrix is singular. Check the boundary conditions.")
        return x

    def _solve_one(self, b: Array, transpose: bool) -> Array:
        with self._watching(solve=True):
            return call_with_arrays(self._ksp.solveTranspose if transpose else self._ksp.solve, *self._vectors, b)

    def _solves_blocks(self) -> bool:
        """Only MUMPS gains by it. With a failed factor, its block solve would corrupt the heap."""
        return self._uses_mumps and not self._ksp.getPC().getFailedReason()

    def _solve_block(self, b: Array) -> Array:
        layout = self.matrix.domain
        sizes = ((layout.local_size, layout.size), (None, b.shape[1]))
        right, left = (PETSc.Mat().createDense(sizes, comm=layout.comm).setUp() for _ in range(2))
        right.getDenseArray()[:] = b
        right.assemble()
        left.assemble()
        try:
            with self._watching(solve=True):
                self._ksp.matSolve(right, left)
            return left.getDenseArray().copy(order="F")
        finally:
            right.destroy()
            left.destroy()

    @contextmanager
    def _watching(self, *, solve: bool = False) -> Iterator[None]:
        """Turn a failure into `SolveError`. The KSP is then made anew, since a failed factorisation may stick."""
        try:
            yield
            reason = self._ksp.getConvergedReason() if solve else 0
            failure = reason_name(PETSc.KSP.ConvergedReason, reason) if reason < 0 else None
        except PETSc.Error as error:
            failure = f"PETSc error {error.ierr}"
        if failure:
            self._options = None
            raise SolveError(
                f"The {self._name} solve failed ({failure}). The matrix may be singular: check the boundary "
                "conditions, or choose linear_solver = 'direct'."
            )

    def _has_aged(self) -> bool:
        """Say whether GAMG should coarsen anew. It gets a new KSP for that, or it would forget its `mg_` options."""
        if self._ksp.getPC().getType() != "gamg":
            return False
        if not (self._may_reuse and self._iterations):
            return True
        first, last = self._iterations[0], self._iterations[-1]
        return not first / 1.5 <= last <= 1.2 * first + 1  # far fewer: it was built for a wild trial point

    def _choose(self, matrix: SparseMatrix) -> dict[str, Any]:
        if not isinstance(self._method, str):
            return dict(self._method)
        definite = self._symmetric and self._positive and not self._needs_pivoting
        large = self._method == "auto" and self._positive and is_large(matrix.domain, self._dimension)
        if large or self._method == "multigrid":
            return multigrid_options(definite=definite)
        return direct_options(matrix.domain, self._dimension, definite=definite)

    def _create(self, matrix: SparseMatrix, options: dict[str, Any]) -> None:
        """Make a KSP under a prefix of its own, so that two solvers of one name do not share defaults."""
        database = PETSc.Options()
        prefix = f"{self._name}_"
        given = {k.removeprefix(prefix): v for k, v in database.getAll().items() if k.startswith(prefix)}
        for key in given:
            database.getString(prefix + key, "")  # marks it as used, for -options_left
        merged = given if "pc_type" in given else options | given
        if hasattr(self, "_ksp"):  # first, so that there are never two; in parallel, dropping it would not free it
            self._ksp.destroy()
        self._options, self._iterations = None, []
        self._ksp = ksp = PETSc.KSP().create(matrix.domain.comm)
        private = f"inversion{next(_serial_numbers)}_{prefix}"
        try:
            with petsc_options(merged, private) as list_unused:
                ksp.setOptionsPrefix(private)
                matrix.mat.setOptionsPrefix(private)
                ksp.setOperators(matrix.mat)
                ksp.setTolerances(rtol=_TOLERANCE)
                ksp.setFromOptions()
                ksp.setInitialGuessNonzero(False)  # the solution's array is new for each solve
                ksp.setUp()
                ksp.setUpOnBlocks()
                unused = [key for key in list_unused() if key not in given]  # those may be for the SNES
        except PETSc.Error as error:
            if isinstance(self._method, str) and not given:
                raise SolveError(f"The {self._name} matrix cannot be factorised (PETSc error {error.ierr}).") from None
            raise InputError(f"PETSc refused the {self._name} solver's options {merged}:\n{error}") from None
        if unused and not isinstance(self._method, str) and "pc_type" not in given:
            raise InputError(f"PETSc does not know the linear solver options {unused}. Check their spelling.")
        self._options, self._vectors = options, matrix.mat.createVecs()
        self._tolerance = ksp.getTolerances()[0]
        self._may_reuse = str(merged.get("pc_gamg_reuse_interpolation")).lower() not in ("0", "false", "no", "off")
        self._uses_mumps = merged.get("pc_factor_mat_solver_type") == "mumps"


@contextmanager
def petsc_options(options: Mapping[str, Any], prefix: str = "") -> Iterator[Callable[[], list[str]]]:
    """Put options into PETSc's database for a while. The block gets a function that lists the unused ones."""
    database = PETSc.Options()
    before = {key: value for key, value in database.getAll().items() if key in {prefix + own for own in options}}
    for key, value in options.items():
        database[prefix + key] = value
    try:
        is_used = getattr(database, "used", lambda _: True)  # older petsc4py cannot tell
        yield lambda: [key for key in options if not is_used(prefix + key)]
    finally:
        for key in options:
            del database[prefix + key]
        for key, value in before.items():
            database[key] = value


def reason_name(reasons: type, reason: int) -> str:
    """Return PETSc's name for why a solver stopped."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
