"""Matrices and vectors from every format."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from inversion.errors import InputError
from inversion.io.tables.matrices import read_matrix, read_vector

A = np.array([[1.5, 0, -2], [0, 0.25, 4]])
SPARSE = scipy.sparse.csc_array(A)


def save_matlab_73(path, matrix):
    """Write the HDF5 layout of `save -v7.3`."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if scipy.sparse.issparse(matrix):
            item = file.create_group("A")
            item.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            item.update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8"))
        else:
            item = file.create_dataset("A", data=matrix.T)
        item.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((2, 2), "u2")).attrs["MATLAB_class"] = np.bytes_("char")


WRITERS = {
    "dense.npy": lambda path: np.save(path, A.astype(np.float32)),
    "dense.npz": lambda path: np.savez(path, A=A, b=np.ones(2), notes=np.array([[None] * 2] * 2)),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, SPARSE),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, SPARSE),
    "dense.fortran.mtx": lambda path: path.write_text(
        "%%MatrixMarket matrix array real general\r\n% d\r\n2 3\r\n15D-1\r\n0\r\n0\r\n2.5d-1\r\n-2\r\n4", "utf-8-sig"
    ),
    "dense.mislabelled.mtx": lambda path: path.write_text(
        "%%MatrixMarket matrix array Integer general\n2 3\n1.5\n0\n0\n0.25\n-2\n4"
    ),
    "dense.mat": lambda path: scipy.io.savemat(path, {"A": A, "b": np.ones(2), "n": 3, "note": "text"}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"A": SPARSE}),
    "dense.73.mat": lambda path: save_matlab_73(path, A),
    "sparse.73.mat": lambda path: save_matlab_73(path, SPARSE),
    "dense.txt": lambda path: np.savetxt(path, A, header="kernel"),
    "dense.csv": lambda path: path.write_text("a, b, c\n1.5, 0, -2\n\n0, 0.25, 4,\n"),
    "dense.excel.csv": lambda path: path.write_text("1,5;0;-2\n0;0,25;4", "utf-16"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    matrix = read_matrix(tmp_path / name)
    assert isinstance(matrix, scipy.sparse.csr_array if name.startswith("sparse") else np.ndarray)
    assert matrix.dtype == float
    np.testing.assert_array_equal(matrix @ np.eye(3), A)


def test_npy_is_mapped(tmp_path):
    np.save(tmp_path / "a.npy", A)
    assert isinstance(read_matrix(tmp_path / "a.npy"), np.memmap)


def test_names_and_vectors(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": A, "B": 2 * A, "b": [1, 2], "n": 3})
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat", variable="B"), 2 * A)
    assert read_vector(tmp_path / "a.mat").tolist() == [1, 2]
    for name, message in (None, r"more than one matrix.*A \(2, 3\), B"), ("C", "no array 'C'"):
        with pytest.raises(InputError, match=message):
            read_matrix(tmp_path / "a.mat", name)
    with pytest.raises(InputError, match="not one row or one column"):
        read_vector(tmp_path / "a.mat", "A")
    (tmp_path / "b.txt").write_text("value\n1,5\n2,25\n")
    assert read_vector(tmp_path / "b.txt", decimal=",").tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, 1j * A), "complex"),
        ("a.npy", lambda path: np.save(path, np.where(A == 4, np.nan, A)), "row 2, column 3"),
        ("a.npy", lambda path: np.save(path, A.astype(object)), "Cannot read"),
        ("a.npy", lambda path: np.save(path, A[0]), "not a matrix"),
        ("a.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(np.diag([1, np.inf]))), "row 2"),
        ("a.mat", lambda path: path.write_text("1 2"), "Cannot read"),
        ("a.mtx", lambda path: path.write_text("%%MatrixMarket matrix array real general\n1 1\n1,5"), "line 3"),
        ("a.mtx", lambda path: path.write_text("%%MatrixMarket matrix array real general\n1 1\n0.1-100"), "'0.1-100'"),
        ("a.txt", lambda path: path.write_text("1 2\n3\n4 5"), "row 2: 1 entries"),
        ("a.txt", lambda path: path.write_text("NA\n3\n4"), "row 1, column 1"),
        ("a.txt", lambda path: path.mkdir(), "not a file"),
    ],
)
def test_refusals(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize("symmetry", ["symmetric", "Skew-Symmetric"])
def test_a_symmetric_file_may_list_only_one_of_two_mirrored_entries(tmp_path, symmetry):
    path, banner = tmp_path / "a.mtx", f"%%MatrixMarket matrix coordinate real {symmetry}\n3 3 2\n"
    path.write_text(banner + "2 1 5\n2 3 7\n")
    assert abs(read_matrix(path)).toarray().tolist() == [[0, 5, 0], [5, 0, 7], [0, 7, 0]]
    path.write_text(banner + "2 1 5\n1 2 5\n")
    with pytest.raises(InputError, match=r"both the entries \(2, 1\) and \(1, 2\)"):
        read_matrix(path)


def test_a_matrix_market_file_may_have_plus_signs(tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n1 2 2\n1 1 +1.5e+01\n+1 2 -2\n")
    assert read_matrix(tmp_path / "a.mtx").toarray().tolist() == [[15, -2]]
