"""Every form of a survey file gives the same survey, and a bad one names its row."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from inversion.errors import InputError
from inversion.io.surveys.read import read_survey
from inversion.io.surveys.survey import Survey
from inversion.io.surveys.unified import format_unified, parse_unified

ELECTRODES = "4 # electrodes\n# x z\n0 1\n2 1.5\n4 1\n6 0.5\n"
POSITIONS = [[0, 0, 1], [2, 0, 1.5], [4, 0, 1], [6, 0, 0.5]]
QUADRUPOLES = [[1, 4, 2, 3], [1, 0, 3, 4]]
READINGS = "2\n# a b m n r err\n1 4 2 3 2.5 0.02\n1 0 3 4 0.5 0.04\n"
SAME = {
    "plain": ELECTRODES + READINGS,
    "order and case": ELECTRODES + "2\n#ERR N R m B a\n0.02 3 2.5 2 4 1\n0.04 4 0.5 3 0 1\n0\n",
    "synonyms": ELECTRODES + "2\n# C1 C2 P1 P2 rho std/% ip\n1 4 2 3 2.5 2 7\n1 0 3 4 0.5 4 7\n",
    "units": ELECTRODES + "2\n# a b m n U/mV I/mA err/Ohm for each datum\n1 4 2 3 250 100 0.05\n1 0 3 4 25 50 0.02\n",
    "zeros for none": ELECTRODES + "2\n# a b m n err i k r rhoa u\n1 4 2 3 .02 0 0 2.5 0 0\n1 0 3 4 .04 0 0 .5 0 0\n",
    "comments": "# 5 m from a wall\n\n4\n# surveyed in May\n# z x/cm of each\n"
    "1 0\n1.5 200 # loose\n\n1 400\n#0 0\n.5 600\n"
    "2# data\n# a b m n r err\n# a remark\n1 4 2 3 2.5 0.02 # fine\n1 0 3 4 0.5 0.04\n",
    "further columns": "4\n# x z\n0 1 7\n2 1.5 7\n4 1 7\n6 0.5 7\n"
    "2\n# a b m n r err std\n# a b were swapped\n1 4 2 3 2.5 0.02 9 9\n1 0 3 4 0.5 0.04 9 9\n",
    "title": "Line 3, 12 May\n\n" + ELECTRODES + READINGS,
    "a remark above the names": ELECTRODES + READINGS.replace("2\n", "2\nmeasured twice\n", 1),
    "elevations": "4\n# x y Elevation\n0 0 1\n2 0 1.5\n4 0 1\n6 0 0.5\n" + READINGS,
    "depths": "4\n# x depth/m\n0 -1\n2 -1.5\n4 -1\n6 -0.5\n" + READINGS,
    "unnamed positions": "4\n0 0 1\n2 0 1.5\n4 0 1\n6 0 0.5\n" + READINGS,
    "decimal commas": (ELECTRODES + READINGS).replace(".", ","),
    "commas between": ELECTRODES + "2\n#a,b,m,n,r,err\n1,4,2,3,2.5,0.02\n1,0,3,4,0.5,0.04\n",
    "table": "ax,az,bx,bz,mx,mz,nx,nz,r,err\n0,1,6,.5,2,1.5,4,1,2.5,.02\n0,1,,,4,1,6,.5,.5,.04\n",
    "table with other names": "Line 3\nU [mV];I [mA];err [%];x_A;x_B;x_M;x_N;z_A;z_B;z_M;z_N\n"
    "250;100;2;0;6;2;4;1;0,5;1,5;1\n25;50;4;0;inf;4;6;1;0;1;0,5\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "s.ohm").write_text(text)
        return read_survey(tmp_path / "s.ohm", **options)

    return read


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_survey(read, form):
    survey = read(SAME[form])
    assert survey.electrodes == pytest.approx(np.array(POSITIONS))
    assert survey.quadrupoles.tolist() == QUADRUPOLES
    assert survey.resistances == pytest.approx([2.5, 0.5])
    assert survey.column("err") == pytest.approx([0.02, 0.04])
    assert np.isnan(survey.column("rhoa")).all() and survey.valid.all()


def test_unnamed_readings_are_apparent_resistivities_and_errors(read):
    survey = read(ELECTRODES + "1 # a single one\n1 4 2 3 231.2 0.05\n")
    assert {name: list(values) for name, values in survey.readings.items()} == {"rhoa": [231.2], "err": [0.05]}


@pytest.mark.parametrize(("heading", "name"), [("Rs", "rhoa"), ("rhos", "rhoa"), ("imp", "r"), ("U/I", "r")])
def test_the_further_names_that_pygimli_reads_are_known(read, heading, name):
    text = ELECTRODES + f"1\n# a b m n {heading}\n1 4 2 3 2.5\n"
    assert {key: list(values) for key, values in read(text).readings.items()} == {name: [2.5]}
    assert heading == "U/I" or list(read(text, columns={"k": heading}).readings) == ["k"]


def test_a_table_may_give_distances_along_a_line_under_its_own_headings(read):
    survey = read("A B M N Ohms valid\n0 30 10 20 2.5 1\n10 40 20 30 2 0\n", columns={"r": "Ohms"})
    assert survey.electrodes[survey.quadrupoles - 1, 0].tolist() == [[0, 30, 10, 20], [10, 40, 20, 30]]
    assert survey.resistances.tolist() == [2.5, 2] and survey.valid.tolist() == [True, False]


def test_a_table_may_call_its_heights_elevations_but_not_depths(read):
    text = "ax,a_elev,mx,m_elev,r\n0,5,10,7,2.5\n"
    assert read(text).electrodes.tolist() == [[0, 0, 5], [10, 0, 7]]
    with pytest.raises(InputError, match="'a_depth' counts downward"):
        read(text.replace("elev", "depth"))


@pytest.mark.parametrize("heading", ["err", "err [%]"])
@pytest.mark.parametrize(("stored", "form"), [(0.02, "0%"), (0.02, "[Red]0.0 %"), (2, '0.0" %"'), (2, r"0\%")])
def test_an_error_that_a_workbook_shows_as_two_percent_is_two_percent(tmp_path, heading, stored, form):
    book = openpyxl.Workbook()
    book.active.append(["a", "b", "m", "n", "r", heading])
    book.active.append([0, 3, 1, 2, 2.5, stored])
    book.active["F2"].number_format = form
    book.save(tmp_path / "s.xlsx")
    assert read_survey(tmp_path / "s.xlsx").column("err") == pytest.approx([0.02])


def test_an_empty_name_ignores_a_column_of_a_table(read):
    survey = read(SAME["table"], columns={"err": ""})
    assert {name: list(values) for name, values in survey.readings.items()} == {"r": [2.5, 0.5]}


@pytest.mark.parametrize(("heading", "taped"), [("# x h for each point\n", True), ("# x z\n", False), ("", False)])
def test_topography_follows_the_readings(read, heading, taped):
    survey = read("4\n0 0\n2 0\n4 0\n6 0\n" + READINGS + f"2\n{heading}0 350\n6 351\n")
    assert survey.topography.tolist() == [[0, 0, 350], [6, 0, 351]] and survey.along_ground == taped


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 0 3 4", "1 0 3 5", "row 10: n is electrode 5, but the electrodes are numbered 1 to 4"),
        ("1 0 3 4", "1 -1 3 4", "row 10: b is electrode -1"),
        ("1 4 2 3", "1 4 2.5 3", "row 9: m is electrode 2.5"),
        ("0.5 0.04", "0.5", "row 10: 5 entries, but the columns are a b m n r err"),
        ("0.5 0.04", "O.5 0.04", "row 10, column 'r': 'O.5' is not a number"),
        ("2\n# a", "3\n# a", "row 7: 3 readings are announced, but 2 follow"),
        ("2\n# a", "1\n# a", "row 7: 1 readings are announced, but 2 follow"),
        ("4 # e", "5 # e", "row 1: 5 electrodes are announced, but 4 follow"),
        ("4 # e", "4 e", "row 1: expected the number of electrodes, not '4 electrodes'"),
        (ELECTRODES + READINGS, "ax,az,mx,mz,r\n,1,2,1,5\n", "row 2: ax is missing"),
        ("2 1.5", "2 nan", "row 4: z is missing"),
        ("n r err", "n r/furlong err", "'furlong' is no known unit of r"),
        ("n r err", "n r R", "'r' and 'R' could each be the column 'r'"),
        (READINGS, "", "ends before the number of readings"),
        (ELECTRODES + READINGS, "x,value\n1,2\n", "neither in the unified data format"),
        (ELECTRODES + READINGS, "a,b,m,n,Rho\n0,3,1,2,50\n", "name the column 'Rho' r"),
        (ELECTRODES + READINGS, "ax,az,mx,r\n0,0,1,2\n", "no column 'mz'"),
    ],
)
def test_a_bad_file_is_refused_with_its_row(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read((ELECTRODES + READINGS).replace(old, new))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(2, 3), st.integers(0, 3))
def test_a_written_survey_reads_back(seed, dimension, heights):
    random = np.random.default_rng(seed)
    electrodes, topography = (5e6 + random.normal(size=(count, dimension)) for count in (5, heights))
    survey = Survey(electrodes, random.integers(0, 6, (3, 4)), {"u": random.normal(size=3)}, topography=topography)
    back = parse_unified("text", format_unified(survey), {}, None)
    assert np.array_equal(back.quadrupoles, survey.quadrupoles)
    assert back.readings["u"] == pytest.approx(survey.readings["u"], rel=1e-5)
    for name in "electrodes", "topography":
        assert getattr(back, name) == pytest.approx(getattr(survey, name), abs=1e-4, rel=0)
