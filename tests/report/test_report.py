"""The picture and the report: what is drawn is the field, what is said is true, and user text stays text."""

import base64
import io
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib
import numpy as np
import pytest
import scipy.sparse
import ufl
from matplotlib.image import imread

import cases
import inversion
from inversion.core.model import Model
from inversion.core.parameter import Parameter
from inversion.fem.field import as_field
from inversion.linalg.layout import Layout
from inversion.linalg.random import normal
from inversion.parallel import on_root
from inversion.report import write
from inversion.report.figures import overview
from inversion.report.findings import collect
from inversion.report.probes import MARKS, strongest_feature
from inversion.report.verdict import verdict
from inversion.workflow.result import Result

WORLD = MPI.COMM_WORLD
CELLS = dolfinx.mesh.CellType


class Silent(Model):
    """Predicts zero, so that the data are the residuals, and nothing has to be compiled."""

    def __init__(self, spaces, data_layout, sensors):
        named = isinstance(spaces, dict)
        self.parameter = Parameter({k: as_field(v) for k, v in spaces.items()} if named else as_field(spaces))
        self.data_layout, self.sensors = data_layout, sensors

    def evaluate(self, m):
        return SimpleNamespace(prediction=self.data_layout.zeros())

    def observe(self, state):
        return normal(self.data_layout, 0)


def staged(spaces=4, field=1.0, *, data=None, sensors=None, prior=None, huber=None, layout=None, **summary):
    """A result whose parameter is `field`."""
    size = 40 if sensors is None else len(sensors)
    data = data or inversion.Measurements(np.random.default_rng(0).normal(size=size), 1.0)
    model = Silent(spaces, layout or Layout.replicated(data.values.size), sensors)
    problem = inversion.Problem(model, data, prior, initial=field, huber=huber)
    point = problem.objective.at(problem.objective.unknowns.represent(problem.initial))
    history = [{"iteration": i, "objective": 30 + 0.1**i, "misfit": 20, "optimality": 0.01**i} for i in range(4)]
    summary = {"converged": True, "reason": "done", "iterations": 3, "unknowns": point.objective.layout.size} | summary
    return Result(problem, point, summary, history)


def space(mesh, *element):
    return dolfinx.fem.functionspace(mesh, element or ("Lagrange", 1))


def axes(result, **options):
    """The overview's axes by title on rank 0, and None elsewhere."""
    figure = overview(result, **options)
    assert (figure is None) == (WORLD.rank > 0)
    return figure and {ax.get_label(): ax for ax in figure.axes}


def pixels(ax):
    """The coordinates and values of a map's pixels."""
    (image,) = ax.images
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    x, y = ((np.arange(n) + 0.5) / n for n in values.shape[::-1])
    return *np.meshgrid(left + (right - left) * x, low + (high - low) * y), values


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_data()


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.mark.parallel
def test_a_map_shows_the_field_its_hole_and_a_sharp_truth_at_map_coordinates():
    east, north = 512_000.0, 6_200_000.0
    corners = np.array([[east + 200 * i, north + 100 * j] for j in range(5) for i in range(5)])
    ring = np.array([0, 1, 2, 3, 5, 8, 10, 13, 15, 16, 17, 18])[:, None] + [0, 1, 5, 6]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    share = slice(None if WORLD.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(WORLD, cells=ring[share], x=corners[share], e=element)
    sensors = np.array([[east + 10, north + 20], [east + 700, north + 50]])
    result = staged(space(mesh, "Lagrange", 2), lambda x: (x[0] - east) ** 2 + x[1] - north, sensors=sensors)
    if drawn := axes(result, truth=lambda x: -1.0 * (x[0] > east + 123)):
        recovered, truth = drawn["Recovered"], drawn["Truth, with the sensors"]
        x, y, values = pixels(recovered)
        assert np.array_equal(values.mask, (np.abs(x - east - 400) < 200) & (np.abs(y - north - 200) < 100))
        assert np.abs(values - (x - east) ** 2 - (y - north)).max() < 1e-4
        assert np.abs(pixels(truth)[2] + (x > east + 123)).max() == 0
        assert truth.images[0].get_clim() == recovered.images[0].get_clim() == (-1, values.max())
        assert np.array_equal(truth.collections[0].get_offsets(), sensors)


@pytest.mark.parallel
def test_slices_pass_through_the_stronger_of_two_inclusions():
    def field(x):
        inside = [np.abs(x.T - centre).max(axis=1) < 0.125 for centre in ([0.25, 0.625, 0.75], [0.75, 0.25, 0.25])]
        return 5 - 2.0 * inside[0] + inside[1]

    Q = space(dolfinx.mesh.create_unit_cube(WORLD, 8, 8, 8, CELLS.hexahedron), "DG", 0)
    assert strongest_feature(as_field(Q), as_field(Q).values(3)) == pytest.approx([0.5, 0.5, 0.5])
    if drawn := axes(staged(Q, field)):
        assert {"Recovered, z = 0.75", "Recovered, x = 0.25"} < drawn.keys()
        x, z, values = pixels(next(ax for title, ax in drawn.items() if title.startswith("Recovered, y = 0.6")))
        assert np.array_equal(values == 3, (np.abs(x - 0.25) < 0.125) & (np.abs(z - 0.75) < 0.125))


@pytest.mark.parallel
def test_named_fields_scalars_and_uncertainty():
    Q = space(dolfinx.mesh.create_interval(WORLD, 2, [2, 4]))
    result = staged({"k": Q, "gain": inversion.Scalar(), "w": 3}, {"k": lambda x: 3 * x[0], "gain": 7, "w": [1, 0, 2]})
    m = result.point.m
    posterior = SimpleNamespace(
        vectors={"std": m / 10}, summary={"kind": "laplace", "eigenvalues": [9, 2, -1e-9], "warnings": ["Rank low."]}
    )
    findings = collect(result, posterior, {"k": lambda x: 2 * x[0], "gain": 8})
    assert findings.scalars == {"gain": {"recovered": 7, "std": 0.7, "truth": 8}}
    assert findings.errors == pytest.approx({"k": 0.5, "gain": 0.125})
    assert verdict(findings)[-1].detail == "Rank low."
    if drawn := axes(result, posterior=posterior):
        x, k = line(drawn["Recovered: k"], "recovered")
        assert k == pytest.approx(3 * x)
        assert drawn["Standard deviation: k"].lines[0].get_ydata() == pytest.approx(0.3 * x)
        assert list(line(drawn["Recovered: w"], "recovered")[1]) == [1, 0, 2]
        assert "What the data determine" in drawn


@pytest.mark.parallel
def test_a_long_vector_keeps_its_spikes_in_a_bounded_sample():
    field = np.zeros(100_003)
    field[[5, 50_001, 100_002]] = 3, -2, 1
    (view,) = collect(staged(len(field), field)).views
    values = view.layers["recovered"]
    assert len(values) <= MARKS and list(values[values != 0]) == [3, -2, 1]
    assert view.probe.positions[values != 0] == pytest.approx([5, 50_001, 100_002], abs=50)


@pytest.mark.parallel
def test_wavelet_levels_of_a_step():
    result = staged(8, [3, 3, 1, 1, 2, 2, 2, 2], prior=inversion.Besov(weight=1))
    (levels,) = collect(result).wavelets
    assert list(levels.total) == [1, 1, 2, 4] and list(levels.nonzero) == [1, 0, 1, 0]
    assert levels.largest == pytest.approx([2, 0, 0.5**0.5, 0])


@pytest.mark.parallel
def test_distributed_data_are_all_counted_but_only_sampled():
    values = 2 * np.random.default_rng(1).normal(size=30_000)
    values[:100] = np.nan
    layout = Layout.even(WORLD, len(values))
    fit = collect(staged(data=inversion.Measurements(values, 2.0), layout=layout)).fit
    assert (fit.count, fit.missing, fit.histogram.sum()) == (29_900, 100, 29_900)
    assert fit.chi_squared == pytest.approx(np.nanmean(values**2) / 4)
    assert 3000 < len(fit.index) < 1.1 * MARKS and np.array_equal(fit.measured, values[fit.index])

    field = inversion.Measurements(SimpleNamespace(function_space=None), 0.01)
    assert verdict(collect(staged(data=field, layout=layout)))[1].headline == "The fit is not judged"


@pytest.mark.parametrize(
    ("count", "chi_squared", "headline", "remedy"),
    [
        (400, 1.0, "fitted to their noise", ""),
        (400, 0.7, "fitted to their noise", ""),
        (400, 1.4, "under-fitted", "Lower the prior's weight"),
        (10, 1.4, "fitted to their noise", ""),
        (400, 0.2, "over-fitted", "Raise the prior's weight"),
    ],
)
def test_the_fit_is_judged_by_the_number_of_data(count, chi_squared, headline, remedy):
    statement = verdict(collect(staged(data=inversion.Measurements(np.full(count, chi_squared**0.5), 1.0))))[1]
    assert headline in statement.headline and remedy in statement.detail


def test_unknown_noise_is_not_judged_and_tamed_outliers_do_not_count():
    values = np.random.default_rng(2).normal(size=4000)
    unknown = staged(data=inversion.Measurements(9 * values), prior=inversion.L1(weight="lcurve"))
    assert verdict(collect(unknown))[1].mood == "neutral"
    values[:10] = 1e3
    assert collect(staged(data=inversion.Measurements(values, 1.0), huber=1.0)).fit.chi_squared == pytest.approx(
        1, 0.04
    )


@pytest.mark.parallel
def test_a_real_run_writes_a_self_contained_page(folder):
    model = inversion.LinearModel(scipy.sparse.eye_array(64, format="csr"))
    problem = inversion.Problem(model, cases.table("deconvolution/signal.csv"), inversion.Gaussian(l2=1))
    result = inversion.solve(problem, "newton-cg")
    trials = [{"weight": w, "misfit": 10 * w, "penalty": 1 / w, "iterations": 2} for w in (1.0, 8.0, 3.25)]
    search = {"method": "discrepancy", "weight": 3.25, "reached": False, "trials": trials}
    result = replace(result, summary=result.summary | {"weight_search": search, "versions": {"petsc": "3.99"}})
    write(result, folder / "new")
    page = Page(folder / "new")
    for words in ("Converged in", "did not reach its target", "3.99", "hessian_products", f"{result.objective:.8g}"):
        assert words in page.text
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    images = {a["alt"]: base64.b64decode(a["src"].partition(",")[2]) for tag, a in page.tags if tag == "img"}
    assert {"Recovered", "Data fit", "Convergence", "Residuals", "Weight search"} < images.keys()
    for png in (io.BytesIO(images["Weight search"]), folder / "new" / "result.png"):
        assert 0.005 < np.mean(imread(png)[..., :3] < 0.9) < 0.5


def test_user_text_is_neither_markup_nor_mathematics(folder):
    name = '$\\oops{$"><script>漢'
    fields = {name: 3, name + "2": inversion.Scalar()}
    result = staged(fields, converged=False, reason=name, inputs={name: name}, case={"prior": [{"kind": name}]})
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        write(result, folder)
        assert matplotlib.rcParams["font.size"] == 31
    page = Page(folder)
    assert "script" not in {tag for tag, _ in page.tags}
    assert page.text.count(name) == 6 and "Not converged" in page.text
    assert f"Recovered: {name}" in {a.get("alt") for _, a in page.tags}


@pytest.mark.parallel
def test_a_failure_to_write_reaches_every_rank(folder):
    on_root(WORLD, (folder / "taken").touch)
    with pytest.raises(FileExistsError):
        write(staged(), folder / "taken")


def test_sensors_in_a_borehole_give_a_curve_and_no_map():
    depths = -np.arange(12.0)
    drawn = axes(staged(sensors=np.column_stack([np.full(12, 5.0), depths])))
    for title in ("Data fit", "Residuals") if drawn else ():
        assert drawn[title].get_xlabel() == "y"
        assert np.array_equal(np.sort(drawn[title].lines[-1].get_xdata()), depths[::-1])


def test_no_legend_covers_its_axes_or_leaves_their_width():
    for ax in (axes(staged(40)) or {}).values():
        if legend := ax.get_legend():
            box = legend.get_window_extent()
            assert box.y0 >= ax.bbox.y1 - 1e-6
            assert box.x0 >= ax.bbox.x0


@pytest.mark.parametrize("truth", [None, 2.0])
def test_the_reports_first_row_is_full(folder, truth):
    write(staged(space(dolfinx.mesh.create_unit_square(WORLD, 4, 4))), folder, truth=truth)
    first = (folder / "report.html").read_text().partition("</section>")[0]
    assert first.count('<figure class="across2">') == 2


@pytest.mark.parallel
def test_a_result_shows_itself_on_one_rank_and_waits_for_no_other():
    result = staged(space(dolfinx.mesh.create_unit_square(WORLD, 4, 4)), reason="<script>")
    if WORLD.size == 1:
        assert "&lt;script&gt;" in result._repr_html_()
    elif WORLD.rank == 0:
        assert result._repr_html_() is None


def test_the_weight_search_rings_the_last_trial_at_the_level_that_was_judged():
    trials = [{"weight": w, "misfit": 7, "discrepancy": level} for w, level in ((2, 900), (1, 5), (2, 20))]
    trials[0]["data"] = 18  # only the low frequencies
    if drawn := axes(staged(weight_search={"method": "discrepancy", "weight": 2, "trials": trials})):
        assert np.ravel(line(drawn["Weight search"], "weight 2")) == pytest.approx([2, 1])
        assert np.ravel(drawn["Weight search"].lines[0].get_data()) == pytest.approx([2, 100])


@pytest.mark.parametrize("truth", [None, 2.0])
def test_a_map_of_the_residuals_does_not_stand_alone(folder, truth):
    sensors = np.random.default_rng(0).random((30, 2))
    write(staged(space(dolfinx.mesh.create_unit_square(WORLD, 4, 4)), sensors=sensors), folder, truth=truth)
    data = (folder / "report.html").read_text().partition('<section id="data">')[2].partition("</section>")[0]
    assert "Map of the residuals" in data and data.count('<figure class="across2">') % 2 == 0


def test_tables_keep_points_apart_and_round_seconds(folder):
    write(staged(case={"wells": [[0.2, 0.8], [1, 2]]}, seconds={"solve": 1.23456789}, weights=[]), folder)
    text = Page(folder).text
    assert "[0.2, 0.8], [1, 2]" in text and "\n1.235\n" in text and "\nweights\n" not in text


def test_a_notebook_can_show_the_overview():
    assert overview(staged())._repr_png_().startswith(b"\x89PNG")


def test_matplotlib_is_loaded_late_and_pyplot_never():
    script = (
        "import sys, inversion.report.findings; assert 'matplotlib' not in sys.modules;"
        "import inversion.report.figures; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
