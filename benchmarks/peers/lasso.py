"""The l1 peers on the deconvolution problem, written as `|A x - b|**2 / 2 + |x|_1` with an explicit sparse `A`.

Forming `A` is on the clock. Checking the objective, and the search for the loosest setting that is enough, are not.
"""

import contextlib
import time

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator

from benchmarks.job import Race
from benchmarks.problems import cases


def in_wavelets(blur, sigma):
    """Return the whitened matrix for Haar coefficients times their weights, in a time linear in its entries."""
    sums, blocks = scipy.sparse.csr_matrix(scipy.sparse.diags(1 / (20 * sigma)) @ blur), []
    sums.sort_indices()
    while sums.shape[1] > 1:  # a wavelet's height, 2**(j/2), cancels against its weight
        shape, pairs = (sums.shape[0], sums.shape[1] // 2), sums.indices >> 1
        signed = np.where(sums.indices & 1, -sums.data, sums.data)
        details, sums = (
            scipy.sparse.csr_matrix((data, pairs, sums.indptr), shape, copy=True) for data in (signed, sums.data)
        )
        details.sum_duplicates()
        sums.sum_duplicates()
        blocks.append(details)
    return scipy.sparse.hstack([sums, *reversed(blocks)], format="csr")


def value(A, b, x):
    return np.sum((A @ x - b) ** 2) / 2 + np.abs(x).sum()


def tron(A, b, race, _):
    """`x` is split into its two signs. The Hessian is a shell, since it has n**2 entries."""
    n, transposed = A.shape[1], A.T

    def both(g):
        return np.concatenate([g, -g])

    def evaluate(_, z, gradient):
        residual = A @ (z.array_r[:n] - z.array_r[n:]) - b
        gradient.array_w[:] = both(transposed @ residual) + 1
        return residual @ residual / 2 + z.array_r.sum()

    class Hessian:
        def mult(self, _, z, image):
            image.array_w[:] = both(transposed @ (A @ (z.array_r[:n] - z.array_r[n:])))

        def createSubMatrix(self, _, rows, __, out):
            """The free variables' columns are few, so the products within a step are cheap."""
            free = rows.getIndices()
            columns = by_columns[:, free % n] @ scipy.sparse.diags(np.where(free < n, 1.0, -1.0))
            return PETSc.Mat().createPython((len(free),) * 2, Reduced(columns), comm=PETSc.COMM_SELF).setUp()

    class Reduced:
        def __init__(self, columns):
            self.columns, self.transposed = columns, columns.T

        def mult(self, _, z, image):
            image.array_w[:] = self.transposed @ (self.columns @ z.array_r)

    def monitor(tao):
        if race.ends_at(tao.getObjectiveValue()):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    by_columns = A.tocsc()
    hessian = PETSc.Mat().createPython((2 * n, 2 * n), Hessian(), comm=PETSc.COMM_SELF).setUp()
    z, gradient, lower, upper = (hessian.createVecLeft() for _ in range(4))
    upper.set(PETSc.INFINITY)
    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType("tron")
    tao.setObjectiveGradient(evaluate, gradient)
    tao.setHessian(lambda *_: None, hessian)
    tao.setVariableBounds(lower, upper)
    tao.getKSP().getPC().setType("none")
    tao.setTolerances(0.0, 0.0, 0.0)
    tao.setMaximumIterations(10**6)
    tao.setMaximumFunctionEvaluations(10**9)
    tao.setMonitor(monitor)
    tao.solve(z)
    return tao.getIterationNumber()


def skglm(A, b, race, _):
    from skglm import Lasso

    def fit(tolerance):
        return Lasso(alpha=1 / len(b), tol=tolerance, fit_intercept=False).fit(A, b)

    A = A.tocsc()
    with race.paused():
        tolerances = 10 ** -np.arange(2, 10, 0.5)
        enough = next((t for t in tolerances if value(A, b, fit(t).coef_) <= race.target), tolerances[-1])
    model = fit(enough)
    with race.paused():
        race.ends_at(value(A, b, model.coef_))
    return int(model.n_iter_)


def fista(A, b, race, _):
    import pylops

    count = 0

    def watch(x):
        nonlocal count
        count += 1
        if count % 10 == 0:
            with race.paused():
                objective = value(A, b, x)
            if race.ends_at(objective):
                raise StopIteration

    step = 1 / np.linalg.eigvalsh((A @ A.T).toarray())[-1]
    with contextlib.suppress(StopIteration):  # PyLops's misfit lacks the half, hence eps = 2
        pylops.optimization.sparsity.fista(
            pylops.MatrixMult(A), b, niter=10**7, eps=2, alpha=step, tol=0, callback=watch
        )
    return count


def spgl1(A, b, race, penalty):
    """SPGL1 bounds the l1 norm in place of weighting it, so it is told that of the minimiser."""
    from spgl1 import spg_lasso

    def fit(steps):
        return spg_lasso(operator, b, penalty, iter_lim=steps, opt_tol=0, bp_tol=0, ls_tol=0, dec_tol=0)

    operator = aslinearoperator(A)
    operator.imag = np.zeros(1)  # without it, SPGL1's test for a real matrix fails on recent NumPy
    with race.paused():
        steps, started = 25, time.perf_counter()
        while True:
            info = fit(steps)[3]
            reached = np.flatnonzero(info["rnorm2"] ** 2 / 2 + info["xnorm1"] <= race.target)
            if len(reached) or info["niters"] < steps or time.perf_counter() - started > race.limit:
                break
            steps *= 2
    x, *_, info = fit(int(reached[0]) + 1 if len(reached) else steps)
    with race.paused():
        race.ends_at(value(A, b, x))
    return int(info["niters"])


def measure(peer, level, target, limit, penalty):
    solve, data = {f.__name__: f for f in (tron, skglm, fista, spgl1)}[peer], cases.table("deconvolution/signal.csv")
    b, blur = data.values / data.sigma, cases.blur_matrix(level)
    solve(in_wavelets(blur, data.sigma), b, Race(target, 0.5), penalty)
    race = Race(target, limit)
    A = in_wavelets(blur, data.sigma)
    setup = race.seconds
    return race.result(iterations=solve(A, b, race, penalty), setup=setup)
