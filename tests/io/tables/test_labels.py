"""A user's text stays text, in the tables that we read and in those that we write."""

import csv

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from inversion import InputError, Measurements, read_measurements, write_measurements
from inversion.io.tables.matrices import read_matrix
from inversion.io.tables.writing import tabulate

PIECES = [*"#%!=+-@'\",;|\t\n \u00a0\u00e9\uff1d01.ea", "//", "nan", "NA", "value", "1.10", " # ", "```"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=4).map("".join) | st.text(
    st.characters(codec="utf-8", exclude_characters="\0\r"), max_size=4
)


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "data.csv").write_text(text)
        return read_measurements(tmp_path / "data.csv", **options)

    return save_and_read


@settings(max_examples=200)
@given(labels=st.lists(TEXT, min_size=1, max_size=3), heading=TEXT | st.sampled_from(["x", "Value", "used", "\n#"]))
def test_any_label_reads_back_and_is_no_formula(tmp_path_factory, labels, heading):
    path, values = tmp_path_factory.getbasetemp() / "labels.csv", np.r_[np.nan, np.arange(len(labels))]
    labels = np.array([labels[-1], *labels])
    write_measurements(path, Measurements(values, columns={"experiment": labels}, notes={heading: labels}))
    data = read_measurements(path)
    np.testing.assert_array_equal(data.values, values)
    assert data.columns["experiment"].tolist() == labels.tolist()
    assert [note.tolist() for note in data.notes.values()] == [labels.tolist()]
    assert data.sigma is data.points is data.used is None
    with path.open(newline="") as file:
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row)


def test_a_label_that_cannot_come_back_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        write_measurements(tmp_path / "a.csv", Measurements([1], columns={"experiment": np.array(["a\rb"])}))


@pytest.mark.parametrize(
    ("first", "expected", "notice"),
    [
        (["#1", "#2", "B3"], [0, 1, 2], "read as data"),
        (["1", "#2", "3"], [0, 2], "left out"),
        (["A", "%B", "// C"], [0], "left out"),
        (["#a", "#b", "!c"], [0, 1, 2], None),
        (["'#a", "## b", '"#c"'], [0, 2], None),
    ],
)
def test_a_row_that_may_be_a_comment_is_never_lost_in_silence(read, recwarn, first, expected, notice):
    data = read("well,value\n# a remark, no more\n" + "".join(f"{name},{i}\n" for i, name in enumerate(first)))
    assert data.values.tolist() == expected
    assert [notice in str(warning.message) for warning in recwarn] == [True] * bool(notice)


def test_numerals_are_names_only_if_they_would_merge(read):
    for cells, expected in ("1.1 1.10", ["1.1", "1.10"]), ("1 1.0 02", [1, 1, 2]), ("none low", ["none", "low"]):
        data = read("experiment,value\n" + "".join(f"{cell},1\n" for cell in cells.split()))
        assert data.columns["experiment"].tolist() == expected


@pytest.mark.parametrize("unit", ["1/s", "1 / d", "10^-3 m", "10\u207b\u00b3 m", "1e-6/K", "1000 kg", "1", "[1]"])
def test_a_unit_may_start_with_a_digit(read, unit):
    assert read(f"x,y,value,sigma\nm,m,{unit},{unit}\n1,2,3.5,0.1\n").values.tolist() == [3.5]


@pytest.mark.parametrize("row", ["O.5,1,1", "1m,2m,3m", "1/2,1/2,1/2", "a,1,1"])
def test_a_mistake_in_the_first_row_is_no_unit(read, row):
    with pytest.raises(InputError, match="row 2"):
        read(f"x,y,value\n{row}\n1,2,3\n")


def test_a_percent_sign_that_leads_the_units_starts_no_comment(read):
    with pytest.raises(InputError, match="sigma is in %"):
        read("sigma,value\n%,m\n2,350\n")


def test_a_percentage_is_a_sigma_only_beside_percentages(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in ["value", "sigma"], [0.35, 0.02]:
        book.active.append(row)
    book.active["B2"].number_format = "0%"
    book.save(path)
    with pytest.raises(InputError, match="sigma is in %"):
        read_measurements(path)
    book.active["A2"].number_format = "0.0%"
    book.save(path)
    assert read_measurements(path).sigma == [0.02]


@pytest.mark.parametrize(
    ("kind", "body", "line"),
    [
        ("coordinate real", "2 2 1\n1 1 2.5 7", 3),
        ("coordinate real", "2 2 1\n% c\n1 1.5 2", 4),
        ("coordinate real", "2 2 1\n1 1 1.2.3", 3),
        ("coordinate real", "2 2 1 9\n1 1 1", 2),
        ("coordinate pattern", "2 2 1\n1 1 2.5", 3),
        ("array real", "2 2\n1\n2 9\n3\n4", 4),
    ],
)
def test_no_number_on_a_matrix_market_line_is_ignored(tmp_path, kind, body, line):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {kind} general\n{body}\n")
    with pytest.raises(InputError, match=f"line {line}: "):
        read_matrix(tmp_path / "a.mtx")


def test_rows_of_values_count_from_0_in_a_written_table_and_from_1_in_the_fit(tmp_path):
    data = Measurements(np.ones((2, 2)), 1.0)
    write_measurements(tmp_path / "a.csv", data)
    assert read_measurements(tmp_path / "a.csv").columns["experiment"].tolist() == [0, 0, 1, 1]
    assert tabulate(data, {})["experiment"].tolist() == [1, 1, 2, 2]
