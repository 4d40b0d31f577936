"""A PETSc linear solver, made from a table of options."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from petsc4py import PETSc

from inversion.errors import InputError, SolveError
from inversion.linalg.layout import Array
from inversion.linalg.operators import by_column
from inversion.linalg.sparse import SparseMatrix, call_with_arrays

_TOLERANCE = 1e-11
_serial_numbers = count()


class PetscSolver:
    """A KSP under a prefix of its own, so that two solvers of one name do not share defaults.

    Args:
        name: The prefix of the options on the command line, which override `options`.
        from_user: Whether `options` are the user's, so that a fault in them is bad input.
    """

    def __init__(self, name: str, options: Mapping[str, Any], *, from_user: bool = False) -> None:
        self._name, self._options, self._from_user = name, dict(options), from_user
        self._mat: PETSc.Mat | None = None
        self._iterations: list[int] = []  # of the first and the latest solve that was noted
        self._vectors: tuple[PETSc.Vec, PETSc.Vec]
        self.ksp = PETSc.KSP()

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact, so that a tolerance saves nothing."""
        return self.ksp.getType() == "preonly"

    @property
    def reuses_coarse_spaces(self) -> bool:
        """Whether multigrid may have been built for an earlier matrix."""
        return bool(self._iterations) and not self.is_direct

    def update(self, matrix: SparseMatrix) -> None:
        """Set up. For the same PETSc matrix the symbolic factorisation is kept, or multigrid's coarse spaces."""
        if self._mat is None or matrix.mat != self._mat or self._has_aged():
            self._create(matrix)
        with self._watching():
            self.ksp.getPC().setUp()  # KSPSetUp would put new values off until the first solve

    def solve(self, b: Array, *, transpose: bool = False, tolerance: float | None = None) -> Array:
        """Solve for a vector or block."""
        if not self.is_direct:
            self.ksp.setTolerances(rtol=max(tolerance or 0, self._tolerance))
        elif b.ndim == 2 and b.shape[1] > 3 and self._solves_blocks(transpose):
            return self._solve_block(b, transpose)
        method = self.ksp.solveTranspose if transpose else self.ksp.solve

        def solve_one(column: Array) -> Array:
            with self._watching(solve=True):
                return call_with_arrays(method, *self._vectors, column)

        return by_column(solve_one, b)

    def precondition(self, b: Array) -> Array:
        """Apply the preconditioner alone."""
        return by_column(lambda v: call_with_arrays(self.ksp.getPC().apply, *self._vectors, v), b)

    def note_iterations(self) -> None:
        """Take the last solve as a measure of how well multigrid's coarse spaces still serve."""
        if iterations := self.ksp.getIterationNumber():  # none if the load was zero
            self._iterations[1:] = [iterations]

    def close(self) -> None:
        """Free the KSP. In parallel, dropping it would not."""
        self.ksp.destroy()
        self._mat, self._iterations = None, []

    def _solves_blocks(self, transpose: bool) -> bool:
        """Only MUMPS gains by it. With a failed factor, its block solve would corrupt the heap."""
        if transpose and PETSc.Sys.getVersion() < (3, 25):  # 3.22 refuses, and those between are untried
            return False
        return self._uses_mumps and not self.ksp.getPC().getFailedReason()

    def _solve_block(self, b: Array, transpose: bool) -> Array:
        sizes = (self._vectors[0].getSizes(), (None, b.shape[1]))
        right, left = (PETSc.Mat().createDense(sizes, comm=self.ksp.comm).setUp() for _ in range(2))
        right.getDenseArray()[:] = b
        right.assemble()
        left.assemble()
        try:
            with self._watching(solve=True):
                (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, left)
            return left.getDenseArray().copy(order="F")
        finally:
            right.destroy()
            left.destroy()

    @contextmanager
    def _watching(self, *, solve: bool = False) -> Iterator[None]:
        """Turn a failure into `SolveError`. The KSP is then made anew, since a failed factorisation may stick."""
        try:
            yield
            reason = self.ksp.getConvergedReason() if solve else 0
            failure = reason_name(PETSc.KSP.ConvergedReason, reason) if reason < 0 else None
        except PETSc.Error as error:
            failure = f"PETSc error {error.ierr}"
        if failure:
            self._mat = None
            raise SolveError(failure)

    def _has_aged(self) -> bool:
        """Say whether GAMG should coarsen anew. It gets a new KSP for that, or it would forget its `mg_` options."""
        if self.ksp.getPC().getType() != "gamg":
            return False
        if not (self._may_reuse and self._iterations):
            return True
        first, last = self._iterations[0], self._iterations[-1]
        return not first / 1.5 <= last <= 1.2 * first + 1  # far fewer: it was built for a wild trial point

    def _create(self, matrix: SparseMatrix) -> None:
        given = given_options(self._name)
        merged = given if "pc_type" in given else self._options | given
        self.close()  # first, so that there are never two
        self.ksp = ksp = PETSc.KSP().create(matrix.domain.comm)
        private = f"inversion{next(_serial_numbers)}_{self._name}_"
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
                self._vectors = matrix.mat.createVecs()
                if matrix.domain.any(bool(list_unused())):  # some inner solvers read theirs only when first applied
                    self.precondition(matrix.domain.zeros())
                by_rank = matrix.domain.comm.allgather(list_unused())  # one may live on only some of the ranks
                unused = [key for key in merged if key not in given and all(key in keys for keys in by_rank)]
        except PETSc.Error as error:
            if not (self._from_user or given):
                raise SolveError(f"PETSc error {error.ierr}") from None
            raise InputError(f"PETSc refused the {self._name} solver's options {merged}:\n{error}") from None
        if unused and self._from_user and "pc_type" not in given:
            raise InputError(f"PETSc does not know the linear solver options {unused}. Check their spelling.")
        self._mat, self._tolerance = matrix.mat, ksp.getTolerances()[0]
        self._may_reuse = str(merged.get("pc_gamg_reuse_interpolation")).lower() not in ("0", "false", "no", "off")
        self._uses_mumps = merged.get("pc_factor_mat_solver_type") == "mumps"


def given_options(name: str) -> dict[str, Any]:
    """Return the linear solver's options that PETSc's database has under this prefix."""
    database, prefix = PETSc.Options(), f"{name}_"
    keys = [key for key in database.getAll() if key.startswith(prefix) and not key.startswith(f"{prefix}snes_")]
    for key in keys:
        database.getString(key, "")  # marks it as used, for -options_left
    return {key.removeprefix(prefix): value for key, value in database.getAll().items() if key in keys}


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
