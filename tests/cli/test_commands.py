"""The commands, from the case file to the exit status and the files written."""

import hashlib
import os
import signal
from unittest import mock

import numpy as np
import pytest
from commands import WORLD, command, refusal, run, write

import inversion
import launch
from cases import DARCY, DECONVOLUTION, HEAT, MODELS, blur_matrix
from inversion.cli.starter import CASE
from inversion.parallel import on_root

H1, BLUR, ROD = (MODELS / f"{name}.toml" for name in ("darcy/h1", "deconvolution/besov", "heat1d/besov"))
SMALL = "mesh.cells=[8,8]"

MEANS = """
[model]
script = "model.py"
[data]
file = "data.csv"
[prior]
kind = "gaussian"
"""
MODEL = """
import numpy as np
import inversion

def build(setup, scale=1.0):
    return inversion.LinearModel(scale * np.eye(len(setup.data.values)), comm=setup.comm)
"""


@pytest.fixture
def scripted(folder):
    """A case whose model is the identity, so that the answer is half the data."""
    write(folder / "model.py", MODEL)
    write(folder / "data.csv", "value,sigma\n2,1\n4,1\n6,1\n")
    return write(folder / "case.toml", MEANS)


@pytest.mark.parallel
def test_darcy_reaches_its_optimum_and_writes_everything(folder):
    outcome = run(H1, folder, report=WORLD.size == 1)
    assert outcome["converged"] and outcome["objective"] == pytest.approx(DARCY["h1"][32], rel=1e-7)
    assert {"factorisations", "solves", "hessian_products"} <= outcome["counts"].keys()
    assert 0 < outcome["seconds"]["solve"] < outcome["seconds"]["total"]
    assert outcome["case"]["prior"]["h1"] == 15
    heads = H1.with_name("heads.csv")
    assert outcome["inputs"][str(heads)] == hashlib.sha256(heads.read_bytes()).hexdigest()
    assert (
        sum(line.split()[0].isdecimal() for line in outcome.printed.splitlines() if line) == outcome["iterations"] + 1
    )
    assert np.load(folder / "parameter.npz")["points"].shape == (33**2, 2)
    assert WORLD.size > 1 or {"result.png", "report.html", "parameter.xdmf"} <= {f.name for f in folder.iterdir()}


@pytest.mark.parallel
@pytest.mark.parametrize(("case", "optimum"), [(BLUR, DECONVOLUTION[10]), (ROD, HEAT)], ids=["blur", "rod"])
def test_the_one_dimensional_cases_reach_their_optima(folder, case, optimum):
    outcome = run(case, folder)
    assert (outcome["objective"], outcome["nonzeros"]) == (pytest.approx(optimum[0], rel=1e-8), optimum[1])


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "method"), [("tv", "tao:bntr"), ("besov", "stirncg")])
def test_another_method_agrees_with_the_default(folder, kind, method):
    case = MODELS / f"darcy/{kind}.toml"
    default, other = run(case, folder / "a", SMALL), run(case, folder / "b", SMALL, f"solver.method={method}")
    assert other["solver"] == method != default["solver"]
    assert other["objective"] == pytest.approx(default["objective"], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", ["mesh.cells=[512]", "mesh="])
def test_a_matrix_with_and_without_a_mesh(folder, mesh):
    on_root(WORLD, lambda: np.save(folder / "A.npy", blur_matrix(9).toarray()))
    outcome = run(BLUR, folder, mesh, f"model.matrix={folder}/A.npy", "parameter.truth=x < 0.5")
    assert outcome["objective"] == pytest.approx(DECONVOLUTION[9][0], rel=1e-8)
    assert ("points" in np.load(folder / "parameter.npz")) == (mesh != "mesh=")


@pytest.mark.parallel
def test_a_stopped_run_has_status_3_and_resumes(folder):
    whole = run(H1, folder / "whole", SMALL)
    for stop in ("solver.max_iterations=2", "checkpoints.wall_time=0"):
        part = run(H1, folder, SMALL, stop, status=3, flags=["--resume"])
        assert not part["converged"] and "NOT converged" in part.printed
    assert "different problem" in run(H1, folder, SMALL, "prior.h1=1", flags=["--resume"], status=2).printed
    rest = run(H1, folder, SMALL, flags=["--resume"])
    assert rest["restarts"] == 2 and rest["objective"] == pytest.approx(whole["objective"], rel=1e-8)
    assert run(H1, folder / "again", SMALL, f"solver.start={folder}")["iterations"] <= 1


def test_a_signal_during_the_set_up_stops_the_run_in_order(folder):
    write(folder / "stop.py", f"import os\nos.kill({os.getpid()}, {int(signal.SIGUSR1)})")
    assert "SIGUSR1" in run(H1, folder, SMALL, f"plugins=['{folder}/stop.py']", status=3)["reason"]


@pytest.mark.parametrize(("presses", "status"), [(1, 3), (2, 130)])
def test_the_first_ctrl_c_leaves_a_checkpoint_and_the_second_ends_the_job(folder, presses, status):
    def press(*_):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with mock.patch("inversion.workflow.progress.ProgressTable.show", press):
        run(H1, folder, SMALL, status=status)
    assert (folder / "checkpoint.npz").exists() == (presses == 1)
    assert signal.getsignal(signal.SIGINT) is before


def test_the_chosen_weight_is_printed(folder):
    outcome = run(H1, folder, "mesh.cells=[24,24]", "prior.weight=auto", "data.sigma=0.01")
    assert f"weight {outcome['weight_search']['weight']:.6g};" in outcome.printed
    assert f"after {len(outcome['weight_search']['trials'])} trials of the weight" in outcome.printed


def test_a_row_without_a_sigma_is_simulated_as_missing_unless_one_is_given(folder):
    table = write(folder / "in.csv", "x,y,value,sigma\n0.2,0.2,1,0.1\n0.5,0.5,,\n")
    for name, more, missing in (("a.csv", [], [False, True]), ("b.csv", ["simulate.sigma=0.1"], [False, False])):
        command("simulate", H1, "--out", folder / name, settings=[SMALL, f"data.file={table}", *more])
        assert list(np.isnan(inversion.read_measurements(folder / name).values)) == missing


def test_an_earlier_result_is_kept_unless_told_otherwise(scripted, folder):
    run(scripted, folder / "out")
    run(scripted, folder / "out", flags=["--overwrite"])
    assert not list(folder.glob("out/earlier*"))
    assert "Moved the earlier result" in run(scripted, folder / "out").printed
    assert len(list(folder.glob("out/*/summary.json"))) == 1


@pytest.mark.parallel
def test_an_unusable_folder_is_found_before_solving(scripted, folder):
    printed = run(scripted, folder / "data.csv" / "out", status=2).printed
    assert "Cannot create the folder" in printed and "iteration" not in printed


@pytest.mark.parallel
def test_a_script_takes_options_and_a_plugin_adds_a_prior(scripted, folder):
    plugin = """
from dataclasses import dataclass
from inversion import Gaussian
from inversion.extend import register_prior

@register_prior("stiff")
@dataclass(frozen=True, eq=False, kw_only=True)
class Stiff(Gaussian):
    stiffness: "int" = 1

    def penalty(self, field):
        return Gaussian(l2=self.stiffness).penalty(field)
"""
    write(folder / "plugin.py", plugin)
    settings = [f"plugins=['{folder}/plugin.py']", "prior.kind=stiff", "model.options.scale=2"]
    try:
        run(scripted, folder, *settings, "prior.stiffness=4")
        assert "an integer" in refusal(scripted, folder, *settings, "prior.stiffness=0.5")
    finally:
        inversion.registry.PRIORS._entries.pop("stiff")
    assert inversion.load(folder).parameter() == pytest.approx([0.5, 1, 1.5])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("def build(setup):\n    return 1 / 0", "model.py, line 2: ZeroDivisionError"),
        ("import nothing_of_this_name", "model.py, line 1: ModuleNotFoundError"),
        ("def build(setup:", "model.py, line 1"),
        ("def make(setup): pass", "no function 'build'"),
        ("def build(): pass", "must take the set-up"),
        ("def build(setup): pass", "must return a model"),
        ("raise SystemExit(0)", "model.py, line 1: SystemExit"),
    ],
)
def test_a_mistake_in_a_script_gets_one_line(scripted, folder, script, message):
    write(folder / "model.py", script)
    assert message in refusal(scripted, folder)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["data.file=nowhere.csv"], "Cannot read"),
        ([f"mesh.file={H1}"], "must end in .msh"),
        (["model.robin.left.h=0"], "singular"),
        (["model.unknown=log-conductivity", "parameter.initial=1000"], "not finite"),
        (["parameter.initial=where(x > 0.99, -1, 1)"], "does not admit"),
        (["parameter.initial=sqrt(0.99 - x)"], "not finite"),
    ],
    ids=["no file", "bad file", "singular", "overflow", "inadmissible on one rank", "NaN on one rank"],
)
def test_a_failure_ends_in_one_message_on_any_number_of_ranks(folder, settings, message):
    assert message in refusal(ROD, folder, *settings)


@pytest.mark.parallel
def test_ranks_without_cells_or_sensors_get_the_right_answer(folder):
    """One cell, one sensor: u(0) = 10 for any m, and u(1) = 10 + 1 / m. The prior shifts m by weight sigma^2 m^4."""
    table = write(folder / "one.csv", "x,value,sigma\n1,12,0.01\n")
    run(ROD, folder, "mesh.cells=[1]", f"data.file={table}", "prior.weight=0.1")
    assert np.load(folder / "parameter.npz")["values"] == pytest.approx([0.5 - 0.1 * 0.01**2 / 16], rel=1e-8)


@pytest.mark.parallel
def test_simulated_data_are_seeded_and_have_the_stated_noise(folder):
    def simulated(name, *settings):
        command("simulate", H1, "--out", folder / name, settings=[SMALL, "parameter.truth=0", *settings])
        return inversion.read_measurements(folder / name)

    first, again, other = simulated("a.csv"), simulated("b.csv"), simulated("c.csv", "simulate.seed=1")
    y = first.points[:, 1]
    assert np.std((first.values - y - y * (1 - y) / 2) / first.sigma) == pytest.approx(1, abs=0.1)
    assert np.array_equal(first.values, again.values) and not np.any(first.values == other.values)
    assert "--overwrite" in command("simulate", H1, "--out", folder / "a.csv", status=2)


def test_the_starter_is_reproducible_and_passes_its_check(folder):
    command("init", folder)
    assert "exists already" in command("init", folder, status=2)
    command("simulate", folder / "case.toml", "--overwrite")
    made, shipped = (inversion.read_measurements(home / "heads.csv") for home in (folder, CASE.parent))
    assert made.values == pytest.approx(shipped.values, abs=1e-9)
    printed = command("check", folder / "case.toml", settings=[SMALL])
    assert all(words in printed for words in ("500 measurements", "Derivatives pass", "Memory: about", "ready"))


def test_check_finds_a_wrong_adjoint(scripted, folder):
    operator = "scipy.sparse.linalg.LinearOperator((3, 3), lambda x: x, lambda y: 2 * y, dtype=float)"
    script = f"import inversion, scipy.sparse.linalg\nbuild = lambda setup: inversion.LinearModel({operator})"
    write(folder / "model.py", script)
    assert "Derivatives FAIL" in command("check", scripted, status=2)


def test_the_demo_finds_the_inclusions(folder):
    command("demo", "--out", folder, settings=["mesh.cells=[32,32]"])
    found = np.load(folder / "parameter.npz")
    for point, value in [((0.35, 0.66), -1.5), ((0.62, 0.33), 1.2), ((0.8, 0.7), 0)]:
        nearest = np.linalg.norm(found["points"] - point, axis=1).argmin()
        assert found["values"][nearest] == pytest.approx(value, abs=0.3)


@pytest.mark.parallel
def test_groups_of_ranks_share_the_experiments(folder):
    """The rows are shuffled and some left out, so the groups' predictions have to be picked from."""
    header, *rows = CASE.with_name("heads.csv").read_text().splitlines()
    table = write(folder / "some.csv", "\n".join([header, *rows[::-7]]))
    settings = [SMALL, f"data.file={table}", "data.sigma=0.02", "prior.weight=5"]
    shared, plain = run(CASE, folder / "a", *settings, f"model.groups={WORLD.size}"), run(CASE, folder / "b", *settings)
    assert shared["objective"] == pytest.approx(plain["objective"], rel=1e-8)
    assert shared["ranks"] == WORLD.size and not list(folder.glob("a/earlier*"))
    assert "equal groups" in refusal(CASE, folder, "model.groups=4")


@pytest.mark.parallel
def test_a_laplace_run_adds_the_standard_deviation(scripted, folder):
    outcome = run(scripted, folder, "posterior.kind=laplace")
    assert np.load(folder / "parameter.npz")["std"] == pytest.approx([0.5**0.5] * 3, rel=0.02)
    assert 0 < outcome["seconds"]["posterior"] < outcome["seconds"]["solve"]
    assert "Did you mean 'rank'" in refusal(scripted, folder, "posterior.kind=laplace", "posterior.rnk=2")


@pytest.mark.parallel
def test_a_posterior_that_the_prior_cannot_have_is_refused_before_the_solve(folder):
    settings = ["mesh.cells=[64]", "posterior.kind=laplace"]
    assert "no Laplace approximation" in command("check", BLUR, settings=settings, status=2)
    assert "no Laplace approximation" in refusal(BLUR, folder, *settings)
    assert not (folder / "checkpoint.npz").exists()


@pytest.mark.parallel
def test_a_posterior_that_fails_keeps_the_result(scripted, folder):
    assert "tolerance must be" in refusal(scripted, folder, "posterior={kind='laplace', tolerance=2}")
    assert inversion.load(folder).summary["converged"]


@pytest.mark.parallel
def test_unfinished_chains_have_status_3_and_resume(scripted, folder):
    settings = ["posterior={kind='mcmc', method='laplace', steps=40, burn_in=5}", f"posterior.groups={WORLD.size}"]
    run(scripted, folder, settings[0].replace("40", "8"), settings[1])
    part = run(scripted, folder, *settings, "checkpoints.wall_time=0", flags=["--resume"], status=3)
    assert not part["converged"] and 8 < part["posterior"]["steps"] < 40
    rest = run(scripted, folder, *settings, flags=["--resume"])
    assert rest["posterior"]["steps"] == 40 and "step 45 of 45" in rest.printed
    assert np.load(folder / "parameter.npz")["std"] == pytest.approx([0.5**0.5] * 3, rel=0.4)


ANY_MESH = """
model = { kind = "diffusion", source = 1, dirichlet.all = 0 }
parameter = { truth = 0.5, element = "DG0" }
data.file = "data.csv"
prior = { kind = "gaussian", weight = 0.01, mean = 0.4 }
simulate = { refine = 0, relative = 1e-3 }
"""


@pytest.mark.parametrize(
    ("name", "sensors"),
    [
        ("annulus.msh", [5, 5]),
        ("circle.xdmf", [3, 3]),
        ("gmsh-3d-binary-64.msh", [2, 2, 2]),
        ("mesh-3d-box-innersphere_bin.msh", [2, 2, 2]),
        ("quadratic_tri.msh", [3, 3]),
        ("square2d_random.vtu", [3, 3]),
        ("square_bin_physnames.msh", [3, 3]),
        ("square_quad.msh", [3, 3]),
    ],
)
def test_every_public_mesh_runs_an_inversion(folder, public_data, name, sensors):
    case = write(folder / "case.toml", ANY_MESH)
    settings = [f"mesh.file={public_data / 'meshes' / name}"]
    command("simulate", case, settings=[*settings, f"simulate.sensors={sensors}"])
    outcome = run(case, folder, *settings)
    assert outcome["misfit"] < outcome["data"]["used"] < outcome["history"][0]["misfit"] / 100


@pytest.mark.parallel
def test_a_refined_mesh_file_is_solved_from_coarse_to_fine(folder):
    case = write(folder / "case.toml", ANY_MESH)
    settings = [f"mesh.file={launch.ROOT}/meshes/disc.msh", "mesh.refine=1"]
    command("simulate", case, settings=[*settings, "simulate.sensors=[3,3]"])
    chained = run(case, folder / "a", *settings)
    alone = run(case, folder / "b", *settings, "solver.coarse_to_fine=false")
    assert [4 * level["unknowns"] for level in chained["levels"]] == [chained["unknowns"]]
    assert not alone["levels"] and chained["objective"] == pytest.approx(alone["objective"], rel=1e-7)


def test_help_loads_nothing_heavy_and_a_missing_stack_is_explained():
    program = f"""
import sys
sys.modules["dolfinx"] = None
from inversion.cli import main
assert main(["--help"]) == main(["--version"]) == 0
assert not {{"numpy", "petsc4py"}} & sys.modules.keys()
sys.exit(main(["check", r"{H1}"]))
"""
    printed = launch.python("-c", program, status=2)
    assert "simulate" in printed and inversion.__version__ in printed
    assert "pde-inversion[stack]" in printed and "Traceback" not in printed


@pytest.mark.mpirun
def test_status_and_petsc_options_pass_through_mpirun(tmp_path):
    arguments = ["run", H1, "--out", tmp_path, "--set", SMALL, "--set", "solver.max_iterations=1"]
    printed = launch.python("-m", "inversion", *arguments, "-log_view", "-forward_ksp_monitor", ranks=2, status=3)
    assert printed.count("NOT converged") == 1 and "PETSc Performance Summary" in printed
    assert "forward_ solve" in printed


@pytest.mark.mpirun
def test_an_exception_on_one_rank_ends_the_job(scripted, folder):
    write(folder / "model.py", MODEL.replace("    return", "    assert setup.comm.rank == 0, 'only here'\n    return"))
    printed = launch.python("-m", "inversion", "run", scripted, "--out", folder, ranks=2, status=2, timeout=120)
    assert printed.count("model.py, line 6: AssertionError: only here") == 1 and "Traceback" not in printed
