"""The resistivity cases, from a survey's file to its pictures."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from commands import WORLD, command, refusal, run, write
from grounds import grid, line, resistances, two_layers

import inversion
from inversion.io.surveys.unified import format_unified
from inversion.parallel import on_root
from inversion.report.findings import collect
from launch import ROOT

pytest.importorskip("meshpy")
CASES = ROOT / "models" / "resistivity"


def fit_table(out):
    rows = on_root(WORLD, lambda: list(csv.DictReader((out / "fit.csv").read_text().splitlines())))
    kinds = dict.fromkeys(("observed", "predicted", "k", "used", "a"), float) | {"status": str}
    return {name: np.array([kind(row[name]) for row in rows]) for name, kind in kinds.items()}


@pytest.mark.parallel
def test_hidden_and_spoilt_readings_are_predicted(folder):
    survey = line(10, "wenner", "dipole-dipole")
    exact = resistances(survey, two_layers(200, 50, 1.5))
    valid, spoilt = ~np.isin(np.arange(len(exact)), [3, 9, 22, 27]), np.ones(len(exact))
    spoilt[[15, 35]] = -1, 0
    readings = {"r": spoilt * exact, "err": np.full(len(exact), 0.01), "valid": valid}
    file = write(folder / "s.ohm", format_unified(replace(survey, readings=readings)))
    outcome = run(CASES / "gaussian.toml", folder / "out", f"data.file={file}")
    fit = fit_table(outcome.out)
    assert np.array_equal(fit["a"], survey.quadrupoles[:, 0]) and np.array_equal(fit["used"], valid & (spoilt > 0))
    assert fit["k"] == pytest.approx(1 / resistances(survey, two_layers(1, 1, 1)))
    assert fit["observed"][:35] == pytest.approx((fit["k"] * spoilt * exact)[:35], rel=1e-5)
    assert fit["predicted"] == pytest.approx(fit["k"] * exact, rel=0.05)
    assert list(fit["status"][[0, 3, 15]]) == ["used", "marked as not valid", "negative apparent resistivity"]
    assert "Left out 1 of 40 readings: negative apparent resistivity" in outcome.printed
    assert all(remark in outcome.printed for remark in outcome["remarks"])


@pytest.mark.parametrize("prior", ["gaussian", "tv", "besov"])
def test_the_cases_find_the_layer_and_the_block(prior, tmp_path):
    run(CASES / f"{prior}.toml", tmp_path, report=prior == "tv")
    with np.load(tmp_path / "parameter.npz") as saved:
        resistivity, (x, z) = np.exp(saved["values"]), saved["points"][:, :2].T
    assert np.median(resistivity[(z > -1) & (abs(x - 24) < 20)]) == pytest.approx(400, rel=0.15)
    assert np.median(resistivity[(abs(z + 4.5) < 1.5) & (abs(x - 11) < 7)]) == pytest.approx(100, rel=0.3)
    assert np.median(resistivity[(abs(z + 4.5) < 1.2) & (abs(x - 27) < 4)]) < 25
    assert (tmp_path / "result.png").exists() == (prior == "tv")


def test_the_starter_has_the_survey_that_the_cases_simulate(tmp_path):
    command("init", tmp_path, "--resistivity")
    assert "ready to run" in command("check", tmp_path / "case.toml")
    assert (tmp_path / "survey.ohm").read_text() == (CASES / "survey.ohm").read_text()
    command("simulate", CASES / "tv.toml", "--out", tmp_path / "again.ohm")
    stored, again = (inversion.read_survey(tmp_path / name).resistances for name in ("survey.ohm", "again.ohm"))
    assert again == pytest.approx(stored, rel=1e-4)


@pytest.mark.parametrize("setting", ["data.gain=true", "transform.function=log", "parameter.region=all"])
def test_what_a_survey_cannot_do_is_refused(setting, tmp_path):
    assert f"{setting.split('=')[0]} (from --set): a resistivity" in refusal(CASES / "tv.toml", tmp_path, setting)


@pytest.mark.parametrize("survey", [line(10, "wenner"), grid(4, "dipole-dipole")], ids=["section", "slices"])
@pytest.mark.filterwarnings("ignore::inversion.NotConvergedWarning")
def test_pictures_are_cropped_to_the_electrodes_and_fade_with_depth(survey):
    model = inversion.Resistivity(replace(survey, readings={"rhoa": np.full(len(survey.quadrupoles), 30.0)}))
    problem = inversion.Problem(model, model.data, inversion.Gaussian(h1=1, weight=1), initial=model.initial)
    view = collect(inversion.solve(problem, inversion.NewtonCG(max_iterations=1))).survey
    upright, length = view.cuts[-1], survey.electrodes.max()
    assert len(view.cuts) == (1 if model.ground.dimension == 2 else 5)
    assert (
        upright.extent[:2] == pytest.approx((-1, length + 1)) and -length < upright.extent[2] < upright.extent[3] == 0
    )
    assert np.exp(upright.layers["recovered"]) == pytest.approx(30)
    if len(view.cuts) == 1:
        assert upright.opacity[0, 0] < upright.opacity[-1].max() == 1
        assert view.places[0] == pytest.approx([1.5, 0.519], abs=1e-3)  # Edwards's median depth of a Wenner array
