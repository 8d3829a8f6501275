"""Tables, lists of entries, Harwell–Boeing files and workbooks: the right matrix, or a warning, or a refusal."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from hpclr.errors import InputError
from hpclr.io.formats.readings import any_square, fitting
from hpclr.io.sources import TriangleWarning, find_system, open_matrix
from hpclr.io.unused import factor_of
from test_formats import dense

A = [[-1.5, 2.25, 0], [0.5, -3, 1], [0, 0.75, -4]]
SYMMETRIC = [[-1.5, 0.5, 0], [0.5, -3, 0.75], [0, 0.75, -4]]
B = [[1.5], [2.25], [0.5]]
ROWS = ["-1.5,2.25,0.0", "0.5,-3.0,1.0", "0.0,0.75,-4.0"]
TALL, WIDE = factor_of(3, is_wide=False), factor_of(3, is_wide=True)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(spec, need=any_square):
    source = fitting(open_matrix(spec), need)
    return dense(source.rows(0, source.shape[0])).tolist(), source.doubt


def read_text(text, need=any_square, marks=""):
    with open("m", "w") as stream:
        stream.write(text)
    return read("m" + marks, need)


def table(*heading, labels=("", "", ""), delimiter=","):
    lines = [*heading, *(label + row for label, row in zip(labels, ROWS, strict=True))]
    return "\n".join(lines).replace(",", delimiter) + "\n"


def entries(matrix, form="{} {} {:e}", base=1):
    return "".join(form.format(i + base, j + base, matrix[i][j]) + "\n" for i, j in np.argwhere(matrix))


@pytest.mark.parametrize(
    "text",
    [
        table("x1,x2,x3"),
        table("Rod; 3 nodes | v2.1,,", "", "T (K),1st mode,flow", "K,1/s,-"),
        table("Matrix 1", "------", delimiter=" "),
        table("A =", delimiter="   ") + "\nSource: our own model\n",
        table("0,1,2"),
        table(",0,1,2", labels=("0,", "1,", "2,")),
        table(",0,1,2", labels=("0,", "1,", "2,"), delimiter="\t"),
        table(",0,1,2", labels=("0,", "1,", "2,"), delimiter="  "),
        table('"","V1","V2","V3"', labels=('"1",', '"2",', '"3",')),
        table('"V1","V2","V3"', labels=('"1",', '"2",', '"3",'), delimiter=" "),
        table("state,a,b,c", labels=("node 1,", "node 2,", "node 3,"), delimiter="\t"),
        table(labels=("x,", "y,", "z,"), delimiter=";").replace(".", ","),
        table("Title,,,", ",,,", labels=",,,"),
        table(delimiter=" ").replace(".", ","),
        '"-1,5","2,25",0\n"0,5",-3,1\n0,"0,75",-4\n',
        entries(A),
        entries(A, base=0),
        "row,col,value\n" + entries(A, "{},{},{}"),
        "3 3 7\n" + entries(A),
        entries(A) + "3 3 0\n",
        entries(A, "{0},2, {1},2, {2:e}", base=10),
    ],
)
def test_forms_that_leave_no_doubt(text):
    assert read_text(text) == (A, "")


def test_lists_that_are_as_long_as_they_are_wide():
    assert read_text(entries(np.diag([2.0, 3, 5]))) == (np.diag([2, 3, 5]).tolist(), "")
    lower = np.tril(SYMMETRIC)
    assert read_text(entries(lower, "7,{}, 7,{}, {:e}")) == (SYMMETRIC, "")
    with pytest.warns(TriangleWarning, match="m@triplets@symmetric"):
        assert read_text(entries(lower))[0] == lower.tolist()
    assert read("m@symmetric") == read("m@triplets@symmetric") == (SYMMETRIC, "")


@pytest.mark.parametrize(
    "text, need, mark, right",
    [
        ("1,5\n2,25\n0,5\n", TALL, "@decimal-comma", B),
        ("0,1.5\n1,2.25\n2,0.5\n", TALL, "@labels", B),
        ("node,b\n1,1.5\n2,2.25\n3,0.5\n", TALL, "@labels", B),
        (entries(B), TALL, "@triplets", B),
        ("Outputs of the rod\n0 1 2\n1 0 2\n", WIDE, "@headings", [[1, 0, 2]]),
        ("0,1,2\n1,0,2\n", WIDE, "@headings", [[1, 0, 2]]),
    ],
)
def test_a_second_reading_is_offered(text, need, mark, right):
    found, doubt = read_text(text, need)
    assert found != right and f"give it as m{mark}" in doubt
    assert read("m" + mark, need) == (right, "") and read("m@plain", need) == (found, "")


@pytest.mark.parametrize(
    "text, need, right",
    [
        ("1,5;;\n2,25;;\n0,5;;\n;;\n", TALL, B),
        ("0\n1.5\n2.25\n0.5\n", TALL, B),
        (",0\n0,1.5\n1,2.25\n2,0.5\n", TALL, B),
        ("      0\n0  1.50\n1  2.25\n2  0.50\n", TALL, B),
        ("1,0\n0,1\n0,0\n", TALL, [[1, 0], [0, 1], [0, 0]]),
        ("1 0 0\n0 1 0\n0 0 0.5\n", TALL, np.diag([1, 1, 0.5]).tolist()),
        ("1,2,3.5\n", WIDE, [[1, 2, 3.5]]),
    ],
)
def test_factors_that_leave_no_doubt(text, need, right):
    assert read_text(text, need) == (right, "")


def test_a_numbered_heading_is_no_entry():
    found, doubt = read_text("0,1,2\n" + entries(A, "{},{},{}", base=0))
    assert found == A and "give it as m@triplets;" in doubt


def test_a_short_list_is_filled_with_a_warning():
    found, doubt = read_text("2 1 5.0e-01\n", factor_of(4, is_wide=False))
    assert found == [[0], [0.5], [0], [0]] and "filled up with zeros" in doubt


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1.5x,2,3\n4,5,6\n", "'1.5x'"),
        ("oops,2,3\n4,5,6\n", "'oops'"),
        ("NaN,NaN,NaN\n4,5,6\n", "NaN"),
        ("y1,1,2\ny2,4,5,6\n", "expected 2 numbers"),
        ("y1,1,2,3\n4,5,6\n", "'y1'"),
        ("1,2,4\nTotal,1,2,4\n", "no label"),
        ("1,2,3\n,5,6\n", "empty in the last row"),
        ("A\n1,2,3\n\nB\n4,5,6\n", "'B'"),
        ("1,5\n2\n0,5\n", "m@decimal-comma"),
        ("x,y,z\n", "no numbers"),
    ],
)
def test_a_damaged_row_is_never_taken_for_a_heading(text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(text, WIDE)


def test_a_long_list_is_read_by_slices():
    matrix = scipy.sparse.random(300, 300, 0.04, random_state=0).toarray() + np.eye(300)
    assert read_text("% by rows\n" + entries(matrix, "{} {} {:.17e}")) == (matrix.tolist(), "")
    np.testing.assert_array_equal(open_matrix("m@triplets").columns(7, 20).toarray(), matrix[:, 7:20])
    np.testing.assert_array_equal(open_matrix("m").rows(5, 900), np.loadtxt("m", comments="%")[5:900])


def harwell_boeing(kind, lines, formats, body):
    return f"{'A title':<72}KEY\n{lines}\n{kind}{3:>25}{3:>14}{5:>14}{0:>14}\n{formats}\n{body}"


PACKED = "1356\n12233\n-.150D+010.500D+00-.300D+01\n0.750D+00-.400D+01\n"


def test_harwell_boeing():
    scipy.io.hb_write("scipy.rua", scipy.sparse.csc_matrix(A))
    assert read("scipy.rua") == (A, "")
    formats = "(4I1)           (5I1)           (1P,3D9.3)          (3D9.3)"
    assert read_text(harwell_boeing("rsa", "4 1 1 2", formats, PACKED))[0] == SYMMETRIC
    with_load = harwell_boeing("RSA", "5 1 1 2 1", formats, f"F{1:>27}{3:>14}\n{PACKED}0.100D+010.100D+010.100D+01\n")
    assert read_text(with_load)[0] == SYMMETRIC
    assert read_text(harwell_boeing("PUA", "2 1 1 0 0", formats, PACKED[:11]))[0] == [[1, 0, 0], [1, 1, 0], [0, 1, 1]]
    for kind, body, cause in [
        ("CSA", PACKED, "complex"),
        ("RSE", PACKED, "element matrices"),
        ("RSA", PACKED[:-3], "cut off"),
        ("RSA", PACKED.replace("1356", "1536"), "pointers"),
        ("RSA", PACKED.replace("12233", "12234"), "row index 4"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(harwell_boeing(kind, "4 1 1 2", formats, body))


def test_harwell_boeing_fields_beyond_the_count():
    formats = "(8I1)           (8I1)           (1P,3D9.3)"
    body = "13569\n12233 *\n-.150D+010.500D+00-.300D+01\n0.750D+00-.400D+01-.300D+01\n"
    assert read_text(harwell_boeing("RSA", "4 1 1 2", formats, body))[0] == SYMMETRIC
    with pytest.raises(InputError, match="7 numbers where the header claims 5"):
        read_text(harwell_boeing("RSA", "5 1 1 3", formats, body + "0.100D+01\n"))


@pytest.mark.parametrize("end", [";", ";\r", " ; ", "|", "\t"])
def test_a_column_of_decimal_commas_whose_lines_end_in_the_delimiter(end):
    def text(*cells):
        return "".join(f"{cell}{end}\n" for cell in cells)

    found, doubt = read_text(text("load", "1,5", "2,25", "0,5"), TALL)
    assert found == B and "give it as m@plain" in doubt and read("m@plain", TALL)[0] == [[1, 5], [2, 25], [0, 5]]
    assert read_text(text("0,05", "2", "-1,5e3"), TALL) == ([[0.05], [2], [-1500]], "")
    assert read_text(text("1,2", "3,4"))[0] == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="decimal mark or a delimiter"):
        read_text(text("1,234", "2,345", "3,456"), TALL)


@pytest.mark.parametrize("is_typed", [True, False])
def test_the_relations_lead_to_the_workbook(is_typed):
    book = openpyxl.Workbook()
    for row in A:
        book.active.append(row)
    book.save("usual.xlsx")
    with zipfile.ZipFile("usual.xlsx") as usual, zipfile.ZipFile("m.xlsx", "w") as renamed:
        for name in usual.namelist():
            content = usual.read(name)
            if name == "[Content_Types].xml" and not is_typed:
                content, removed = re.subn(rb"<Override[^>]*/xl/workbook.xml[^>]*>", b"", content)
                assert removed == 1
            renamed.writestr(name.replace("workbook.", "main."), content.replace(b"workbook.xml", b"main.xml"))
    assert read("m.xlsx") == (A, "")


def test_a_workbook():
    book = openpyxl.Workbook()
    sheets = {
        "A": [["# 3 nodes"], ["The rod"], [], [None, None, "x", "y", "z"], *([None, "row", *row] for row in A)],
        "B": [[None, 0], *([k, *row] for k, row in enumerate(B))],
        "notes": [["Measured in May"]],
        "holes": [[1, None, 2], [3, 4, 5]],
        "formula": [[1, 2], ["=A1", "=B1"]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("m.xlsx")
    assert {name: source.rows(0, 3).tolist() for name, source in find_system("m.xlsx").items()} == {"A": A, "B": B}
    for name, cause in {
        "holes": "row 1, column 2",
        "formula": "no stored value",
        "Sheet": r"holds A, B, notes \(text\)",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(f"m.xlsx:{name}")


def test_sparse_pieces_that_do_not_say_how_they_are_stored():
    def save(matrix, **more):
        stored = scipy.sparse.csc_matrix(matrix)
        np.savez(
            "m.npz", **{f"A_{name}": getattr(stored, name) for name in ("data", "indices", "indptr", "shape")}, **more
        )

    save(A)
    found, doubt = read("m.npz")
    assert found == np.transpose(A).tolist() and "m.npz:A@csc" in doubt and read("m.npz:A@csc") == (A, "")
    assert find_system("m.npz@csc")["A"].rows(0, 3).toarray().tolist() == A
    save(A, A_format="csc")
    assert read("m.npz") == (A, "")
    save(SYMMETRIC)
    assert read("m.npz") == (SYMMETRIC, "")
