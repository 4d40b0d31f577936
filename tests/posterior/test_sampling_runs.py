"""How long chains run, how they stop and resume, what they refuse, and what they hand to ArviZ and the report."""

import json
import os
import signal
import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.signal

import cases
import inversion
from inversion.interruption import Interrupted, interruptible
from inversion.posterior import spectrum
from inversion.posterior.diagnostics import ranked_mixing
from inversion.posterior.nuts import metric, sampler
from inversion.posterior.record import Record
from inversion.report.charts import further_tiles
from inversion.report.findings import collect
from inversion.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore:The chains", "ignore:.* diverged")

WORLD = MPI.COMM_WORLD
MATRIX = np.random.default_rng(1).standard_normal((3, 4))
SHORT = {"method": "nuts", "chains": 2, "burn_in": 12}


class Alarmed(inversion.LinearModel):
    """Signals its own process, on the last rank only, after `fuse` more evaluations."""

    fuse = -1

    def evaluate(self, m):
        self.fuse -= 1
        if self.fuse == 0 and WORLD.rank == WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return super().evaluate(m)


def solved(prior=None, comm=WORLD):
    data = inversion.Measurements([0.9, -0.3, 0.2], 0.6)
    return inversion.solve(inversion.Problem(Alarmed(MATRIX, comm=comm), data, prior or inversion.Gaussian()))


def assert_same(samples, expected):
    assert samples.summary["evaluations"] == expected.summary["evaluations"]
    np.testing.assert_allclose([samples.mean, samples.upper], [expected.mean, expected.upper], atol=1e-6)


def test_a_run_without_a_length_ends_at_its_targets_or_its_budget(folder, capsys):
    result, options = solved(), SHORT | {"target_ess": 120}
    whole = inversion.mcmc(result, **options)
    summary = json.loads(json.dumps(whole.summary, allow_nan=False))
    assert summary["finished"] and summary["mixed"] and min(summary["ess"], summary["misfit_ess"]) >= 120
    lines = capsys.readouterr().out.splitlines()
    assert "s to go" in lines[1] and f"step {summary['steps'] + 12} of {summary['steps'] + 12}" in lines[-1]

    part = inversion.mcmc(result, budget=300, checkpoints=inversion.Checkpoints(folder), **options).summary
    assert not part["finished"] and "larger budget" in part["warnings"][0] and 300 <= part["evaluations"] < 340
    assert_same(inversion.mcmc(result, checkpoints=inversion.Checkpoints(folder, resume=True), **options), whole)


def test_a_resumed_run_may_aim_for_more_than_its_draws_could_show(folder):
    result = solved()
    options = {"method": "laplace", "chains": 1, "checkpoints": inversion.Checkpoints(folder, resume=True)}
    assert inversion.mcmc(result, steps=1100, **options).summary["draws"] == 550
    summary = inversion.mcmc(result, target_ess=900, progress=False, **options).summary
    assert summary["mixed"] and summary["draws"] == (summary["steps"] + 1) // 2 > 1000


@pytest.mark.parametrize(("first", "second", "spacing"), [(16, 16, 8), (16, 32, 4), (64, 16, 8)])
def test_draws_stay_equally_spaced_when_keep_changes(first, second, spacing):
    record = Record(*np.zeros((3, 1)), 1.0)
    for index in range(100):
        record.note(index, first if index < 41 else second, np.zeros(1), index)
    assert record.misfits == list(range(0, 100, spacing))


@pytest.mark.parametrize("module", [None, SimpleNamespace(__version__="0.22.0")])
def test_a_missing_or_old_arviz_is_named(module, monkeypatch):
    samples = inversion.mcmc(solved(), method="laplace", steps=8, burn_in=0)
    monkeypatch.setitem(sys.modules, "arviz", module)
    with pytest.raises(inversion.InputError, match="ArviZ 1 or later"):
        samples.to_arviz()


def test_a_length_that_is_given_is_kept_even_if_it_is_the_released_default():
    result = solved()
    assert inversion.mcmc(result, method="nuts", steps=300, burn_in=0, chains=1).summary["steps"] == 300
    summary = inversion.mcmc(result, method="laplace", chains=1).summary
    assert (summary["steps"], summary["burn_in"]) == (300, 100)


@pytest.mark.parallel
@pytest.mark.parametrize(("most_dense", "grouped"), [(400, True), (0, False)])
def test_signals_in_every_stage_leave_the_chains_as_they_would_have_been(most_dense, grouped, folder, monkeypatch):
    monkeypatch.setattr(metric, "MOST_DENSE", most_dense)
    groups = inversion.RankGroups(2) if grouped and WORLD.size == 2 else None
    prior, options = inversion.Besov(weight=3), SHORT | {"steps": 10, "keep": 16}
    whole, result = inversion.mcmc(solved(prior), **options), solved(prior, groups.comm if groups else WORLD)
    options |= {"groups": groups, "checkpoints": inversion.Checkpoints(folder, resume=True)}
    for fuse, stage in ((1, "being prepared"), (30, "burn-in included"), (40, "burn-in included")):
        result.problem.model.fuse = fuse
        summary = inversion.mcmc(result, **options).summary
        assert not summary["finished"] and "SIGUSR1" in summary["warnings"][0] and stage in summary["warnings"][0]
    assert_same(inversion.mcmc(result, **options), whole)


@pytest.mark.parametrize(("most_data", "samples"), [(3000, None), (0, 200)])
def test_laplace_can_be_interrupted_in_each_of_its_loops(most_data, samples, monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_DATA", most_data)
    result, polls = solved(), []
    with interruptible(lambda: polls.append(None)):
        inversion.laplace(result, samples=samples)
    assert len(polls) >= (8 if samples else 2)
    with pytest.raises(Interrupted, match="now"), interruptible(lambda: polls.pop() or (None if polls else "now")):
        inversion.laplace(result, samples=samples)


def test_the_diagnostics_are_those_of_arviz():
    arviz, luck = pytest.importorskip("arviz"), np.random.default_rng(0)
    draws = luck.standard_normal((4, 301, 6))
    for entry, memory in ((1, 0.9), (2, -0.5)):
        draws[:, :, entry] = scipy.signal.lfilter([1], [1, -memory], draws[:, :, entry])
    draws[0, :, 3] += 1
    draws[1, :, 4] *= 3
    draws[:, :, 5] = luck.standard_cauchy((4, 101)).repeat(3, axis=1)[:, :301]
    (r_hat, ess), data = ranked_mixing(draws), arviz.from_dict({"posterior": {"x": draws}})
    np.testing.assert_allclose(r_hat, arviz.rhat(data)["x"], rtol=1e-10)
    np.testing.assert_allclose(ess, arviz.ess(data)["x"], rtol=2e-3)


@pytest.mark.parallel
def test_arviz_gets_each_field_and_the_statistics():
    arviz = pytest.importorskip("arviz")
    model = inversion.Gain(cases.darcy_model(2))
    data = inversion.Measurements(model.predict({"gain": 1.0}), 0.5)
    priors = {"parameter": inversion.Gaussian(l2=50), "gain": inversion.Gaussian(l2=50, mean=1)}
    samples = inversion.mcmc(inversion.solve(inversion.Problem(model, data, priors)), steps=12, **SHORT)
    data, field = samples.to_arviz(), model.parameter.main
    draws, statistics = data["posterior"], data["sample_stats"]
    assert draws["parameter"].shape == (2, 12, 9) and draws["gain"].mean() == pytest.approx(samples.mean["gain"])
    means = draws["parameter"].mean(("chain", "draw"))[field.layout.owned]
    np.testing.assert_allclose(means, field.values(samples.mean["parameter"]))
    np.testing.assert_allclose(means["parameter_y"], field.points[:, 1])
    assert min(float(ess.min()) for ess in arviz.ess(data).values()) == pytest.approx(samples.summary["ess"], rel=1e-2)
    assert max(float(r.max()) for r in arviz.rhat(data).values()) == pytest.approx(samples.summary["r_hat"])
    assert statistics["diverging"].dtype == bool and statistics["diverging"].sum() == samples.summary["divergences"]
    assert np.all(statistics["energy"] >= -statistics["lp"]) and np.all(statistics["misfit"] <= -statistics["lp"])


def test_arviz_sees_the_paths_that_were_cut_off_whatever_its_default_dimensions(monkeypatch):
    arviz = pytest.importorskip("arviz")
    monkeypatch.setattr(sampler, "_MOST_DEPTH", 2)
    with pytest.warns(RuntimeWarning, match="cut off") if WORLD.rank == 0 else np.errstate():
        samples = inversion.mcmc(solved(), method="nuts", steps=8, burn_in=0, chains=1, step_size=1e-4)
    with arviz.rc_context({"data.sample_dims": ["sample"]}):
        data = samples.to_arviz()
    assert data["posterior"]["parameter"].dims == ("chain", "draw", "parameter_entry")
    assert data["sample_stats"]["reached_max_treedepth"].sum() == 8 * samples.summary["deepest"] > 0


@pytest.mark.parametrize(("steps", "headline"), [(8, "The chains have not mixed"), (100, "The chains have mixed")])
def test_the_report_has_traces_and_a_verdict(steps, headline):
    result = solved()
    findings = collect(result, inversion.mcmc(result, method="laplace", steps=steps, burn_in=20))
    assert verdict(findings)[2].headline == headline and findings.traces["slowest value"].shape == (4, steps)
    assert [tile.title for tile in further_tiles(findings, beside_field=False)][-2:] == [
        "Trace of the misfit",
        "Trace of the slowest value",
    ]


@pytest.mark.parametrize("key", ["steps", "burn_in", "chains", "seed", "rank", "keep", "target_ess", "budget"])
def test_every_count_has_a_limit(key):
    with pytest.raises(inversion.InputError, match=f"{key} must be a whole number from"):
        inversion.mcmc(solved(), **{key: 10**20})


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"chains": 1000, "keep": 10**7, "steps": 10**7}, "Lower keep or chains"),
        ({"method": "nuts", "keep": 16}, "Raise keep"),
        ({"target_r_hat": 1}, "target_r_hat"),
        ({"method": "nuts", "target_acceptance": 1}, "target_acceptance"),
        ({"method": "pcn", "target_acceptance": 0.9}, "target_acceptance"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, named):
    with pytest.raises(inversion.InputError, match=named):
        inversion.mcmc(solved(), **options)
