"""Complex values keep both parts, from a table to `fit.csv`."""

import csv

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import inversion
from inversion import InputError, Measurements, read_measurements, write_measurements
from inversion.io.tables.measurements import read_sensors

VALUES = [3 - 4j, -2j]
MATRIX = np.array([[1 + 1j, 2], [0.5j, -1], [3, 1 - 2j], [1j, 1j]])


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "data.csv").write_text(text)
        return read_measurements(tmp_path / "data.csv", **options)

    return save_and_read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x,real,imag\n0,3,-4\n1,0,-2", {}),
        ("x;Re;Im\n0;3,0;-4,0\n1;0;-2", {"columns": {"real": "Re", "imag": "Im"}}),
        ("x,value\n0,(3-4j)\n1,-2i", {}),
        ("x,amplitude,phase [deg]\n0,5,-53.13010235\n1,2,270", {}),
        ("x,amplitude,phase_rad\n0,5,-0.927295218\n1,2,-1.570796327", {}),
        ("x,amplitude,phase\nm,Pa,\u00b0\n0,5,-53.13010235\n1,2,270", {}),
        ("x,amplitude,phase\n0,5,-53.13010235\n1,2,270", {"phase_unit": "degrees"}),
    ],
)
def test_every_spelling_gives_the_same_values(read, text, options):
    assert read(text, **options).values == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x,amplitude,phase\n0,5,1", "degrees or radians"),
        ("x,amplitude [dB],phase [deg]\n0,5,1", "decibels"),
        ("x,real\n0,5", "real and imag"),
        ("x,value,imag\n0,5,1", 'real = "value"'),
        ("x,real [V],imag [mV]\n0,5,1", "not converted"),
        ("x,value\n0,1+2j\n1,2+j3", "row 3"),
    ],
)
def test_doubtful_tables_are_refused(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)


@pytest.mark.parametrize("reader", [read_measurements, read_sensors])
def test_an_unknown_unit_of_phases_is_refused(tmp_path, reader):
    (tmp_path / "data.csv").write_text("x,value\n0,5")
    with pytest.raises(InputError, match="not 'grad'"):
        reader(tmp_path / "data.csv", phase_unit="grad")


def test_complex_tables_and_archives_read_back(tmp_path):
    columns = {"frequency": np.array([2e9, 3e9, 3e9]), "source": np.array([1.0, 1, 2])}
    data = Measurements([0.1 + 1j / 3, np.nan, -1e-20j], [0.1, 0.2, 0.3], points=np.eye(3), columns=columns)
    write_measurements(tmp_path / "data.csv", data)
    np.savez(tmp_path / "data.npz", values=data.values, sigma=data.sigma, points=data.points, **columns)
    for name in ("data.csv", "data.npz"):
        back = read_measurements(tmp_path / name)
        np.testing.assert_equal([back.values, back.sigma, back.columns], [data.values, data.sigma, columns])


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_sigma_is_that_of_each_part(kind):
    values, sigma = np.array([1 + 2j, complex(1, np.nan), 3j, 5]), np.array([0.1, 0.2, 0.5, 1])
    data = Measurements(values, sigma, used=[1, 1, 1, 0])
    result = inversion.solve(inversion.Problem(inversion.LinearModel(kind(MATRIX)), data, inversion.Gaussian(l2=1)))
    rows, white = (MATRIX / sigma[:, None])[[0, 2]], (values / sigma)[[0, 2]]
    best = np.linalg.solve((rows.conj().T @ rows).real + np.eye(2), (rows.conj().T @ white).real)
    assert result.prediction == pytest.approx(MATRIX @ best)
    assert result.summary["data"] == {"used": 4, "missing": 2, "unused": 2}


def test_a_hermitian_covariance_whitens_complex_noise():
    covariance, values = MATRIX @ MATRIX.conj().T + np.eye(4), np.array([1 + 2j, -1, 3j, 5 - 1j])
    data = Measurements(values, covariance=covariance)
    objective = inversion.Problem(inversion.LinearModel(MATRIX), data, inversion.Gaussian()).objective
    assert objective.at(np.zeros(2)).misfit == pytest.approx(np.vdot(values, np.linalg.solve(covariance, values)) / 2)


def test_the_fit_has_a_row_for_each_complex_datum(tmp_path):
    data = Measurements(MATRIX @ [1, -2] + 0.01j, 0.1, used=[1, 1, 0, 1])
    result = inversion.solve(inversion.Problem(inversion.LinearModel(MATRIX), data, inversion.Gaussian()))
    result.save(tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out/fit.csv").read_text().splitlines()))
    assert [complex(row["predicted"]) for row in rows] == result.prediction.tolist()
    assert [float(row["observed_imag"]) for row in rows] == data.values.imag.tolist()
    back = read_measurements(tmp_path / "out/fit.csv", columns={"value": "observed"})
    np.testing.assert_equal([back.values, back.used], [data.values, data.used])
    assert "imaginary part" in (tmp_path / "out/report.html").read_text()


def test_real_and_complex_do_not_mix():
    for matrix, values in (MATRIX, np.ones(4)), (MATRIX.real, np.ones(4) * 1j):
        with pytest.raises(InputError, match=r"but the model predicts (real|complex) ones"):
            inversion.Problem(inversion.LinearModel(matrix), Measurements(values, 1.0))
