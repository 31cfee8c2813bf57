"""Files as people save them give the clean file's table, or a message that names the cause."""

import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxgsp

CLEAN = """name,measurement_type,element_type,element,value,std_dev,side
Süd,v,bus,0,1.006,0.004,
=1+1,p,line,12,-1234.5,10,from
NA,q,trafo,3,,0.5,7
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, _, BODY = CLEAN.partition("\n")
EXPECTED = pd.DataFrame(
    {
        "name": ["Süd", "=1+1", "NA"],
        "measurement_type": ["v", "p", "q"],
        "element_type": ["bus", "line", "trafo"],
        "element": [0, 12, 3],
        "value": [1.006, -1234.5, float("nan")],
        "std_dev": [0.004, 10, 0.5],
        "side": [None, "from", 7],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "meters.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cvxgsp.read_measurements(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1234", "1.234"),
        SEMICOLONS.replace("-1234", "−1\u202f234"),
        CLEAN.replace("-1234.5", '"-1,234.5"'),
        CLEAN.replace(",12,", ",12.0,").replace(",,0.5", ",N/A,0.5"),
        CLEAN.replace("=1+1", "'=1+1").replace("p,line", "P,Line").replace("from", "FROM"),
        "Name,Measurement Type,ELEMENT-TYPE,Element,Value,Std. Dev.,Side\n" + BODY,
        "Readings of May, by the grid team\n,,,\n\n" + CLEAN + ",,,,,,\n# exported today\n",
        EXPECTED.to_csv(),
        EXPECTED[EXPECTED.columns[::-1]].to_csv(index=False, quoting=1),
    ],
)
def test_forms_of_text(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read(CLEAN.replace("Süd", "Łódź").encode("cp1250"), encoding="cp1250").name[0] == "Łódź"


def test_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    with pd.ExcelWriter(tmp_path / "meters.xlsx", engine="openpyxl") as workbook:
        pd.DataFrame({"about": ["May"]}).to_excel(workbook, sheet_name="cover")
        EXPECTED.to_excel(workbook, sheet_name="data", startrow=3, startcol=1, index=False)
    pd.testing.assert_frame_equal(cvxgsp.read_measurements(tmp_path / "meters.xlsx"), EXPECTED)


def test_a_formula_without_a_value_is_not_a_missing_reading(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(HEADER.split(","))
    workbook.active.append(["", "p", "bus", 1, "=A1*2", 1])
    workbook.save(tmp_path / "meters.xlsx")
    with pytest.raises(cvxgsp.InputError, match="line 2, column value"):
        cvxgsp.read_measurements(tmp_path / "meters.xlsx")


def test_an_index_column_labels_the_rows(read):
    assert read(EXPECTED.set_axis([7, 3, 9]).to_csv()).index.tolist() == [7, 3, 9]


def test_a_number_that_reads_two_ways_needs_decimal(read):
    content = HEADER.replace(",", ";") + "\n;p;bus;1;1,234;10;\n"
    with pytest.raises(cvxgsp.InputError, match=r"line 2, column value: '1,234' is ambiguous"):
        read(content)
    assert [read(content, decimal=mark).value[0] for mark in ",."] == [1.234, 1234]


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", "\t,", ";."]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("numbers") / "meters.csv"
    written = pd.DataFrame({"value": values}).assign(
        measurement_type="p", element_type="bus", element=1, std_dev=0.5
    )
    written.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert cvxgsp.read_measurements(path).value.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no readings"),
        (BODY, "no header"),
        (CLEAN.replace("std_dev", "accuracy"), "no column std_dev"),
        (CLEAN.replace("name", "value"), "value twice"),
        (CLEAN.replace("1.006", "1.006 pu"), "line 2, column value"),
        (CLEAN.replace("1234.5", "1234,5"), "line 3 has 8 cells"),
        (HEADER + "\n,p,bus,1,51,25,10,\n", "decimal comma"),
        (CLEAN + "x,p,bus,4", "line 5 is cut short"),
        (CLEAN.replace("Süd", '"Süd'), "line 2.*quote"),
        (SEMICOLONS.replace("1,006", "1.006"), "ambiguous"),
        (b"\xd0\xcf\x11\xe0", "old or protected Excel"),
        (b"PK\x03\x04 damaged", "cannot be read"),
        (b"\x01\x02\x00\x00\x07", "not a text file"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(cvxgsp.InputError, match=message) as raised:
        read(content)
    assert "meters.csv" in str(raised.value)


def test_size_limit_counts_a_workbook_as_unpacked(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(101_000_000)
    with zipfile.ZipFile(
        tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as packed:
        packed.write(tmp_path / "big.csv")
    for name in ("big.csv", "big.xlsx"):
        with pytest.raises(cvxgsp.InputError, match="limit of 100 MB"):
            cvxgsp.read_measurements(tmp_path / name)
