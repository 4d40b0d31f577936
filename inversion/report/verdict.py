"""Say in words whether a result can be trusted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from scipy.special import chdtri

from inversion.report.findings import Findings, Fit

_UNMIXED = "The chains have not mixed"


class Statement(NamedTuple):
    """A finding in a few words, and its explanation with the remedy."""

    mood: Literal["good", "bad", "neutral"]
    headline: str
    detail: str


def plausible_range(count: int) -> tuple[float, float]:
    """Return the values of chi-squared per datum between which `count` data are fitted to their noise.

    Pure noise falls outside the two quantiles once in a hundred times. The lower one is halved, because a
    regularised fit spends some of the degrees of freedom. The upper one leaves room for a sigma that is 5% off.
    """
    return float(chdtri(count, 0.995) / count / 2), max(float(chdtri(count, 0.005) / count), 1.1)


def verdict(findings: Findings) -> list[Statement]:
    """Return the statements on convergence and on the fit, and then any warnings."""
    summary = findings.summary
    steps = f"{summary['iterations']} iteration{'s' * (summary['iterations'] != 1)}"
    reason = f"Reason: {summary['reason'].rstrip('.')}."
    trials = len((summary.get("weight_search") or {}).get("trials", []))
    if summary["converged"] and trials > 1:  # the last solve starts from the one before, so its steps say little
        statements = [
            Statement("good", f"Converged in {trials} trials of the weight", f"The last took {steps}. {reason}")
        ]
    elif summary["converged"]:
        statements = [Statement("good", f"Converged in {steps}", reason)]
    else:
        caveat = "What follows describes the last iterate, not the solution."
        statements = [Statement("bad", f"Not converged after {steps}", f"{reason} {caveat}")]
    statements.append(_on_fit(findings.fit, summary["converged"]))
    if not (summary.get("weight_search") or {}).get("reached", True):
        remedy = "Unless the run was cut short, check sigma and the model, or give a weight."
        detail = f"The result is for the best weight that was tried. {remedy}"
        statements.append(Statement("bad", "The weight search did not reach its target", detail))
    return statements + _on_posterior(findings.posterior or {})


def _on_posterior(summary: Mapping[str, Any]) -> list[Statement]:
    statements = []
    if summary.get("mixed"):
        r_hat, ess = max(summary["r_hat"], summary["misfit_r_hat"]), min(summary["ess"], summary["misfit_ess"])
        detail = f"The largest R-hat is {r_hat:.3f} and the least effective sample size {ess:.0f}, "
        detail += f"from {summary['draws']:,} draws."
        detail += f" Divergent steps: {summary['divergences']:,}." if "divergences" in summary else ""
        statements.append(Statement("good", "The chains have mixed", detail))
    for text in map(str, summary.get("warnings", [])):
        headline = _UNMIXED if text.startswith(_UNMIXED) else "Treat the uncertainty with care"
        statements.append(Statement("bad", headline, text))
    return statements


def _on_fit(fit: Fit, converged: bool) -> Statement:
    if fit.chi_squared is None:
        why = (
            "The measurement is a field, whose sigma only weighs the misfit against the prior"
            if fit.is_field
            else "The noise level is unknown"
        )
        return Statement("neutral", "The fit is not judged", f"{why}. Look for patterns in the residuals.")
    low, high = plausible_range(fit.count)
    figure = (
        f"Chi-squared per datum is {fit.chi_squared:.3g}; for {fit.count:,} data, {low:.2f} to {high:.2f} is usual."
    )
    if fit.outliers is not None:
        exceeding = f"{fit.outliers:,}" if fit.outliers else "none"
        figure += f" Residuals count only up to the Huber threshold, which {exceeding} of them exceed."
    if fit.chi_squared > high:
        remedy = (
            "Lower the prior's weight, or set it to 'auto'. If that does not help, sigma is too small, "
            "or the model or the bounds cannot explain the data."
        )
        remedy = remedy if converged else "Let the solver converge before you change the prior's weight."
        return Statement("bad", "The data are under-fitted", f"{figure} More than noise is left over. {remedy}")
    if fit.chi_squared < low:
        remedy = "Raise the prior's weight, or set it to 'auto'; or check whether sigma is too large."
        return Statement("bad", "The data are over-fitted", f"{figure} Fine detail may be noise. {remedy}")
    return Statement("good", "The data are fitted to their noise level", figure)
