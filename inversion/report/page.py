"""The HTML report: one file, without scripts or links. All text passes through `escape`."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from inversion.report.findings import Findings
from inversion.report.tiles import Tile
from inversion.report.verdict import verdict

_SECTIONS = ("Field", "Uncertainty", "Data", "Convergence", "Wavelets", "Weight")
_PROVENANCE = {"inputs": "Inputs", "versions": "Versions", "case": "Case"}
_COSTS = {"seconds": "Seconds", "counts": "Counts"}
_SHOWN_ELSEWHERE = {
    "format_version",
    "converged",
    "reason",
    "weight_search",
    "posterior",
    "history",
    "levels",
    "settings",
}
_AT_A_GLANCE = ("solver", "weights", "objective", "misfit")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LONGEST = 12  # entries of a list


def page(findings: Findings, images: list[tuple[Tile, bytes]]) -> str:
    """Return the report, given each tile's PNG file."""
    summary, statements = findings.summary, verdict(findings)
    tables = _tables(findings)
    sections = {
        name: "".join(_figure(tile, png) for tile, png in images if tile.section == name) + tables.get(name, "")
        for name in _SECTIONS
    }
    rest = {key: value for key, value in summary.items() if key not in {*_SHOWN_ELSEWHERE, *_PROVENANCE, *_COSTS}}
    sections["Run"] = _table("Result", rest) + "".join(_table(t, summary.get(key), 4) for key, t in _COSTS.items())
    sections["Provenance"] = "".join(_table(title, summary.get(key)) for key, title in _PROVENANCE.items())
    sections = {name: body for name, body in sections.items() if body}
    cards = "".join(
        f'<div class="{s.mood}"><strong>{escape(s.headline)}</strong><p>{escape(s.detail)}</p></div>'
        for s in statements
    )
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2><div class="tiles">{body}</div></section>'
        for name, body in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>Inversion report: {escape(statements[0].headline.lower())}</title>
<style>{files(__package__).joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header><h1>Inversion report</h1><nav>{links}</nav></header>
<main>
<div class="verdict">{cards}</div>
{body}
</main>
</body>
</html>
"""


def glance(findings: Findings, png: bytes) -> str:
    """Return the first picture, the verdict and the main figures, for a page that has its own style."""
    lines = "".join(f"<p><strong>{escape(s.headline)}.</strong> {escape(s.detail)}</p>" for s in verdict(findings))
    figures = _table("Result", {key: findings.summary.get(key) for key in _AT_A_GLANCE})
    return f'<div><img alt="The result" width="800" src="{_embedded(png)}">{lines}{figures}</div>'


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _tables(findings: Findings) -> dict[str, str]:
    """Return the tables that follow each section's figures."""
    summary = findings.summary
    search = dict(summary.get("weight_search") or {})
    trials = search.pop("trials", [])
    numbers = [{"name": name, **layers} for name, layers in findings.scalars.items()]
    errors = {name: f"{100 * error:.3g}%" for name, error in findings.errors.items()}
    posterior = {key: value for key, value in (findings.posterior or {}).items() if key != "warnings"}
    solver = {"method": summary.get("solver"), **summary.get("settings", {})}
    return {
        "Field": _grid("Single numbers", numbers) + _table("Relative distance from the truth (L2)", errors),
        "Uncertainty": _table("Posterior", posterior),
        "Convergence": _table("Solver", solver) + _grid("Coarse levels", summary.get("levels", [])),
        "Weight": _table("Choice", search) + _grid("Trials", trials),
    }


def _figure(tile: Tile, png: bytes) -> str:
    return (
        f'<figure class="across{tile.across}"><img alt="{escape(tile.title)}" src="{_embedded(png)}">'
        f"<figcaption>{escape(tile.caption)}</figcaption></figure>"
    )


def _table(title: str, entries: Any, digits: int = 8) -> str:
    """Lay out names and values."""
    texts = ((escape(key), _text(value, digits)) for key, value in _flat(entries))
    rows = (f'<tr><th scope="row">{key}</th><td>{text}</td></tr>' for key, text in texts if text)
    return _titled(title, "".join(rows))


def _grid(title: str, rows: list[dict[str, Any]]) -> str:
    """Lay out records, one to a row."""
    keys = list({key: None for row in rows for key in row})
    head = "".join(f'<th scope="col">{escape(key)}</th>' for key in keys)
    lines = ["".join(f"<td>{_text(row.get(key, ''), 5)}</td>" for key in keys) for row in rows]
    return _titled(title, "".join(f"<tr>{line}</tr>" for line in [head, *lines] if line))


def _titled(title: str, rows: str) -> str:
    return f'<div class="table"><table><caption>{title}</caption>{rows}</table></div>' if rows else ""


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of nested dictionaries, and of lists of them, under dotted names."""
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flat(item, f"{path}.{key}" if path else str(key))
    elif value is not None:
        yield path, value


def _text(value: Any, digits: int = 8) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        more = f", … ({len(value):,} in all)" if len(value) > _LONGEST else ""
        form = "[{}]" if any(isinstance(item, list | tuple) for item in value) else "{}"
        return ", ".join(form.format(_text(item, 4 if more else digits)) for item in value[:_LONGEST]) + more
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.{digits}g}" if isinstance(value, float) else escape(str(value))
