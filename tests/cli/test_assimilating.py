from pathlib import Path

import numpy as np
import pytest
import scipy.io

import filters
import hpclr
from command_line import run_fixture  # noqa: F401
from hpclr.io.measurements import read_table

A, B, C = np.array([[-1.0, 2], [0, -3]]), np.array([[1.0], [2]]), np.array([[1.0, 0], [1, 1]])
Y = np.array([[1.5, -2], [np.nan, 3], [np.nan, np.nan]])
TABLES = [
    "0,1.5,-2\n1,,3\n3,,\n",
    '\ufeff"time","a, left","b"\r\n0,1.5,-2,\r\n1,NA,3,\r\n3\r\n,,\r\n',
    "Zeit;a;b\ns;K;K\n0,0;1,5;-2\n1,0;;3\n3,0;;\n",
    ",0.25,0.5\n0,1.5,−2\n1,,3\n3,,\n",
    "# from a logger\nt a b\n0  1.5 -2\n1  nan 3e0\n3\n",
    "date\ta\tb\n2024-02-28\t1.5\t-2\n2024-02-29\t\t3\n2024-03-02\t\t\n",
    "2024-02-28 6:00 1.5 -2\n2024-02-29 06:00:00 - 3\n2024-03-02T07:00+01:00 - -\n",
    "Time,a,b\n28-Feb-2024 23:00:00,1.5,-2\n29-Feb-2024 23:00:00,NaN,3\n02-Mar-2024 23:00:00,NaN,NaN\n",
    "Datum;Zeit;a;b\n28.02.2024;23:50:00;1,5;-2\n29.02.2024;23:50;;3\n02.03.2024;23:50:00;;\n",
    "28.02.2024;1,5;-2\n29.02.2024;#N/A;3\n2.3.2024;;\n",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", TABLES)
def test_tables_as_people_save_them(text, encoding, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding).replace(b"\xff\xfe" * 2, b"\xff\xfe"))
    table = read_table(path, 2, "day" if "2024" in text else None)
    assert np.array_equal(table.t, [0, 1, 3]) and np.array_equal(table.values, Y, equal_nan=True)
    assert table.names[1:] in ([], ["b"], ["0.5"])


def test_small_matrices_can_be_typed(run):
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    Path("data.csv").write_text(TABLES[0])
    run("assimilate model.mat --data data.csv --R [0.5,2] --x0 3 --initial [2,1;1,4] -o e.h5")
    expected = filters.estimate(
        A, B @ B.T, C, [0, 1, 3], Y, np.diag([0.5, 2]), np.full(2, 3.0), np.array([[2.0, 1], [1, 4]])
    )
    assert max(filters.errors(hpclr.load("e.h5"), expected)) < 1e-7
    for typed, message in {"0.5,2": "to type a vector, write [0.5,2]", "[1,2;3]": "is not a matrix", "[]": "R"}.items():
        assert message in run(f"assimilate model.mat --data data.csv --R {typed}", status=2).err


def test_a_clock_that_starts_late_is_pointed_out_with_the_flag_that_mends_it(run):
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    Path("data.csv").write_text("1700000000,1.5,-2\n1700000001,,3\n1700000003,,\n")
    words = "assimilate model.mat --data data.csv --x0 3"
    assert "pass --t0 1700000000.0," in run(words).err
    printed = run(f"{words} --t0 1700000000.0 -o e.h5")
    assert "t = 1700000000 to 1700000003" in printed.out and "warning" not in printed.err
    expected = filters.estimate(A, B @ B.T, C, [0, 1, 3], Y, np.eye(2), np.full(2, 3.0), np.zeros((2, 2)))
    assert np.allclose(hpclr.load("e.h5").mean, expected[0], atol=1e-6)


def test_an_outlier_is_pointed_out(run):
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    Path("data.csv").write_text("1,0.1,0.2\n7,0.3,-999\n15,0.2,\n")
    printed = run("assimilate model.mat --data data.csv")
    assert "outliers; look first at t = 7" in printed.out and "line 2: -999 is taken as a reading" in printed.err


def test_an_estimate_and_all_that_takes_its_file(run):
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    Path("data.csv").write_text("t,a,b,u\n0,1.5,-2,4\n1,,3,4\n3,,,4\n")
    shown = run("assimilate model.mat --data data.csv --with-inputs --R 0.5 --initial 2 --smooth -o e.h5 --json").json
    start = np.zeros(2), 2 * np.eye(2)
    expected = filters.estimate(A, B @ B.T, C, [0, 1, 3], Y, np.eye(2) / 2, *start, True, lambda t: 4 * B[:, 0])
    assert max(filters.errors(hpclr.load("e.h5"), expected)) < 1e-7 and shown["measurements"] == 3
    assert "normalised innovations" in run("info e.h5").out
    run("plot e.h5"), run("export e.h5 e.mat")
    assert np.allclose(scipy.io.loadmat("e.mat")["mean"], expected[0]) and Path("e.png").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("1,1,1\n0,1,1", "", "line 2: the times are out of order"),
        ("0,1,1,1", "", "3 values follow the time, but the system needs 2"),
        ("0,1,1\n1,1", "", "line 2: 1 values"),
        ("0,1,1,4\n1,,1,", "--with-inputs", "line 2: a known input is missing"),
        ("0,1,x", "", "'x' is not a number"),
        ("0,1,1\nend,1,1", "", "'end' is not a time"),
        ("0,1,1\nLogger 7,SN 4711\n2,1,1", "", "line 2: 'Logger 7' is not a time"),
        ("t,a,b\n,1,1\n2,1,1", "", "line 2: '' is not a time"),
        ("45293,1,1", "--time-unit day", "are numbers"),
        ("2024-01-01,1,1", "", "--time-unit"),
        ("01/02/2024,1,1", "--time-unit day", "order them differently"),
        ("t,a,b", "", "no row that starts with a time"),
        ("0,1,1", "--R=-1", "R has a negative eigenvalue"),
    ],
)
def test_a_bad_table_gets_one_clear_error(run, text, flags, message):
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    Path("data.csv").write_text(text)
    assert message in run(f"assimilate model.mat --data data.csv {flags}", status=2).err
