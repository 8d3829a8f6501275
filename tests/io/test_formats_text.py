"""Text as people and their programs really save it."""

from __future__ import annotations

import numpy as np
import pytest

from hpclr.io.sources import find_system
from test_formats import assert_refused, whole

BANNER = "%%MatrixMarket matrix "
GENERAL = BANNER + "coordinate real general\n"
EXPECTED = [[1.5, 0], [-0.002, 4]]
SAMPLES = {
    "market": GENERAL + "% Größe\n2 2 3\n1 1 1.5\n2 1 -2e-3\n2 2 4\n",
    "octave": "# Größe\n# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 1.5 0\n -2e-3 4\n",
    "delimited": "# Größe\n1.5 0\n-2e-3 4\n",
}
CHANGES = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437")
    },
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "indented": lambda text: (" " + text.replace("\n", " \n\t ")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "capitals": lambda text: text.upper().encode(),
    "fortran": lambda text: text.replace("-2e-3", "-2.0D-03").replace("1.5", "+0.15d+001").encode(),
    "typeset minus": lambda text: text.replace("-2e", "\u22122e").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "matrix").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "matrix"

    return save


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("sample", SAMPLES)
def test_spelling_does_not_change_the_matrix(saved, sample, change):
    assert whole(saved(CHANGES[change](SAMPLES[sample]))).tolist() == EXPECTED


@pytest.mark.parametrize(
    "text, expected",
    [
        (GENERAL + "1 2 3\n1 2 1\n% between\n1 2 2.5\n1 1 1.0-100\n", [[1e-100, 3.5]]),
        (GENERAL + "1 2 0\n", [[0, 0]]),
        (BANNER + "coordinate real symmetric\n2 2 2\n1 2 3\n2 2 1\n", [[0, 3], [3, 1]]),
        (BANNER + "coordinate double hermitian\n2 2 1\n2 1 3\n", [[0, 3], [3, 0]]),
        (BANNER + "coordinate integer skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        (BANNER + "array real skew-symmetric\n1 1\n", [[0]]),
        ("%%MatrixMarket vector coordinate real general\n3 1\n2 5\n", [[0], [5], [0]]),
        ("%MatrixMarket vector array real general\n2\n1\n5\n", [[1], [5]]),
        ("1.5,0\n-0.002,4\n", EXPECTED),
        ('"1.5", "0",\n,,\n"-0.002", "4",\n', EXPECTED),
        ("sep=;\n1,5;0\n-0,002;4\n", EXPECTED),
        ("1,5\t0\n-0,002\t4\n", EXPECTED),
        ("1.5 0;\n-0.002 4; % rows as in MATLAB\n", EXPECTED),
        ("1.5|0\n-0.002|4\n", EXPECTED),
        ("1,0\n0,12\n", [[1, 0], [0, 12]]),
        ("1.5\t\t0\n-0.002\t4\n", EXPECTED),
        ("7", [[7]]),
    ],
)
def test_accepted_forms(saved, text, expected):
    assert whole(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        (b"\x01\x02\x00\x00\xff" * 9, "unknown format"),
        (b"BZh91AY", "unpack"),
        (GENERAL, "no size line"),
        (GENERAL + "2 2\n", "size line"),
        (GENERAL + "2 2 2\n1 1 1\n", "1 of the 2 entries"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", "more than the 1 entries"),
        (GENERAL + "2 2 1\n0 1 1\n", "row index 0"),
        (GENERAL + "2 2 1\n1 1.5 1\n", "column index 1.5"),
        (GENERAL + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4: '1,5'"),
        (GENERAL + "2 2 2\n1 1\n2 2 1 1\n", "line 3: expected 3 numbers"),
        (GENERAL + "2 2 1\n1 1 1\x002\n", "not a real number"),
        (GENERAL + "2 2 5\n" + "1 1 1.25e-06\n" * 4 + "2 2 1.25e-0", "stops inside the number"),
        (GENERAL + "2000000000 2000000000 1\n1 1 1\n", "absurd"),
        (GENERAL + "2000000000 1 1\n1 1 1\n", "absurd"),
        (GENERAL + "2 2 99999999999\n1 1 1\n", "too many"),
        (BANNER + "array real general\n100000 100000\n1\n", "too many"),
        (BANNER + "coordinate real symmetric\n2 2 2\n1 2 3\n2 1 3\n", "entries in both"),
        (BANNER + "coordinate real symmetric\n2 3 1\n1 1 1\n", "cannot be 2 x 3"),
        (BANNER + "coordinate real triangular\n2 2 1\n1 1 1\n", "unknown Matrix Market type"),
        ("1,2\n3\n", "line 2: expected 2 numbers"),
        ("1,,2\n3,,4\n", "line 1, column 2"),
        ("1\t\t2\n3\t4\t\n", "line 1, column 2"),
        ("1,2\nx,y\n", "line 2: 'x'"),
        ("1,2\n#N/A,#N/A\n", "line 2: '#N/A'"),
        ("1,234;2\n", "ambiguous"),
        ("1.234,5;2\n", "ambiguous"),
        ("0,05\n1,5\n", "decimal mark"),
        ("1,25\n-3,1416\n", "decimal mark"),
        ("1,5 2.5\n", "not one number"),
        ("1,50%\n", "percentage"),
        ("# nothing\n", "no numbers"),
        ("# name: A\n# type: complex scalar\n(1,2)\n", "complex"),
        ("# name: A\n# type: scalar\n1\n\n\n# na", "cut off"),
        ("# name: A\n# type: scalar\n1\n\n\n# name: E\n", "cut off"),
    ],
)
def test_refused_forms(saved, text, message):
    assert_refused(saved(text), message)


def test_an_octave_workspace(saved):
    def variable(name, kind, *lines):
        return "\n".join([f"# name: {name}", f"# type: {kind}", *lines]) + "\n\n\n"

    path = saved(
        variable("title", "string", "# elements: 1", "# length: 4", "heat")
        + variable("f", "function handle", "@<anonymous>", "@(x) A * x", "# length: 1")
        + variable("A", "scalar", "99")
        + variable("list", "cell", "# rows: 1", "# columns: 1")
        + variable("<cell-element>", "scalar", "1")
        + variable("sys", "scalar struct", "# ndims: 2", " 1 1", "# length: 4")
        + variable("A", "diagonal matrix", "# rows: 2", "# columns: 2", "-1", "-2")
        + variable("E", "null_matrix", "# rows: 0", "# columns: 0")
        + variable("B", "int16 matrix", "# ndims: 2", " 2 3", *"123456")
        + variable("C", "sparse bool matrix", "# nnz: 1", "# rows: 1", "# columns: 2", "1 2 1")
        + variable("R", "global scalar", "0.5")
    )
    assert set(find_system(str(path))) == set("ABC")
    np.testing.assert_array_equal(whole(f"{path}:sys.A"), np.diag([-1, -2]))
    assert whole(f"{path}:sys.B").tolist() == [[1, 3, 5], [2, 4, 6]]
    assert whole(f"{path}:sys.C").tolist() == [[0, 1]]
    assert whole(f"{path}:R").tolist() == [[0.5]]
    assert_refused(f"{path}:title", "not a matrix")
