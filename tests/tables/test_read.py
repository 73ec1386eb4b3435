import io
import struct

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bwler import Box, Problem, read_table, solve

EXPECTED = {"x": [0.5, -1250.0], "u": [2.0, 3e-120]}


@pytest.fixture
def read(tmp_path):
    def function(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(tmp_path / "table", **options)
        assert all(column.dtype == torch.float64 for column in table.values())
        return {name: column.tolist() for name, column in table.items()}

    return function


@pytest.mark.parametrize(
    "text",
    [
        "x,u\n0.5,2\n-1250,3e-120",
        '"x","u"\r\n"0,5","2"\r\n"-1.250,0","3e-120"\r\n',
        "sep=;\nRun 7 of 2026;\n;\nx;u;\n0,5;2;\n;;\n-1250;3E-120;\n",
        "x\tu\r0,5\t2\r\r−1250\t3e-120\r",
        "  x   u\n  5.0D-01  2.0d0\n -1.25D+03  3.0-120\n",
        "# made by a script\n# x u\n.5 +2. # first\n# a note\n-1250 3e-120\n",
        "x , u\n(m) , [K]\n0.5 , 2\n-1250 , 3e-120\n\x1a",
        ',x,u\n,0.5,2\n,"-1,250.0",3e-120\n',
        "x u\n0,5 2,0\n-1250 3e-120\n",
        "x\t\tu\n0.5\t\t2\n-1250\t3e-120\n",
    ],
)
def test_as_people_save_it(read, text):
    assert read(text) == EXPECTED


def test_comsol(read):
    text = "% Model:  a.mph\n% Nodes:  2\n% X   u (1) @ t=0   u (1) @ t=0.1\n-1  0  1\n1  2  3\n"
    assert read(text) == {"X": [-1, 1], "u (1) @ t=0": [0, 2], "u (1) @ t=0.1": [1, 3]}


def test_no_header_and_one_column(read):
    assert read("1.5,2\n3,4\n") == {"column1": [1.5, 3], "column2": [2, 4]}
    assert read("x\n0,5\n1,25\n") == {"x": [0.5, 1.25]}
    assert read("0,5\n1,25\n", decimal=",") == {"column1": [0.5, 1.25]}
    assert read("x\ty\n1,250\t2\n", decimal=".") == {"x": [1250], "y": [2]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_tiny_file_in_unicode(read, encoding):
    assert read("0.649 0.508".encode(encoding)) == {"column1": [0.649], "column2": [0.508]}
    assert read("µm ±u\n0.658 4\n".encode(encoding)) == {"µm": [0.658], "±u": [4]}


def test_a_character_that_the_first_block_cuts_in_two(read):
    assert read("#" + "é" * 3000 + "\nψ,u\n1,2\n") == {"ψ": [1], "u": [2]}


def test_a_legacy_code_page(read):
    with pytest.warns(UserWarning, match="encoding="):
        assert read("T °C\n1.5\n".encode("cp1252").replace(b" ", b"")) == {"T°C": [1.5]}
    assert read("время;u\n1,5;2\n".encode("cp1251"), encoding="cp1251") == {
        "время": [1.5],
        "u": [2],
    }


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=6
    ),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", "."), (", ", ".")]
    ),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["", "A title", "# a comment, with; marks", "% 3 4 5"]),
    st.sampled_from("eEdD"),
)
def test_any_dialect_gives_the_same_bits(read, rows, marks, end, encoding, title, exponent):
    delimiter, decimal = marks
    lines = [
        delimiter.join(f"{x:.17e}".replace("e", exponent).replace(".", decimal) for x in row)
        for row in rows
    ]
    found = read(end.join([title, delimiter.join("txu"), *lines]).encode(encoding))
    assert list(found.items()) == list(zip("txu", map(list, zip(*rows, strict=True)), strict=True))


@settings(max_examples=120)
@given(
    st.sampled_from([0, 1, 250, 499]),
    st.integers(0, 2),
    st.sampled_from(
        ["", "abc", "NaN", "inf", "#N/A", "1.2.3", "1e999", "1_000", "0x1p3", "5%", "2026-01-05"]
    ),
    st.sampled_from(",;\t"),
)
def test_a_bad_entry_anywhere_is_named(read, row, column, entry, delimiter):
    cells = [["1.5", "2.5", "3.5"] for _ in range(500)]
    cells[row][column] = entry
    with pytest.raises(ValueError, match=f"line {row + 2}, column {column + 1}"):
        read("\n".join(delimiter.join(fields) for fields in ["txu", *cells]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("x,u\n", "no rows"),
        ("Results of run 7\n", "no rows"),
        ("x,u\n1,2\n3,4,5\n6,7\n", "line 3, column 3.*more than the 2"),
        ("x,u\n0,5,1,5\n1,5,2,5\n", "line 2, column 3"),
        ("x u\n1 2\n3\n4 5\n", "line 3, column 2.*missing"),
        ("x u\n1 oops\n3 4\n", "line 2, column 2"),
        ("x,x\n1,2\n", "'x' is used twice"),
        ("0,5\n1,25\n", "line 1, column 1.*one number or two"),
        ("x\tu\n1,250\t2\n", "line 2, column 1.*decimals or thousands"),
        ("x;u\n1,5;2\n1.250;3\n", "line 3, column 1.*decimal mark"),
        ("x,name\n1,a\n2,7\n", "line 2, column 2.*not a"),
        ("x,name\nno,a\nnone,b\n", "line 3, column 2.*no column of numbers"),
        ("x,u\nNaN,NaN\n", "no numbers in any"),
        (b"\x1f\x8b\x08", "gzip"),
        (bytes(range(256)), "not text"),
        (b"\x93NUMPY\x01", "damaged"),
        (b"MATLAB 7.3 MAT-file", "damaged"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(9 * 10**9)
    with pytest.raises(ValueError, match=r"9\.0 GB, and the limit is 8 GB"):
        read_table(tmp_path / "huge.csv")


SAVERS = {"npz": lambda path, arrays: np.savez(path, **arrays), "mat": scipy.io.savemat}


@pytest.mark.parametrize("suffix", SAVERS)
def test_vectors_grids_and_lists_of_points(tmp_path, suffix):
    def through(**arrays):
        SAVERS[suffix](tmp_path / f"a.{suffix}", arrays)
        return {name: x.tolist() for name, x in read_table(tmp_path / f"a.{suffix}").items()}

    assert list(
        through(u=np.array([[2, 3e-120]]), x=np.array([[0.5], [-1250]], ">f4")).items()
    ) == [("u", EXPECTED["u"]), ("x", EXPECTED["x"])]
    x, t = np.arange(3), np.array([1, 10])
    assert through(t=t, x=x, u=np.outer(x, t)) == {
        "t": [1, 10] * 3,
        "x": [0, 0, 1, 1, 2, 2],
        "u": [0, 0, 1, 10, 2, 20],
    }
    assert through(p=np.outer(x, t), nu=7, u=x) == {
        "p_1": [0, 1, 2],
        "p_2": [0, 10, 20],
        "nu": [7] * 3,
        "u": [0, 1, 2],
    }
    for arrays, message in [
        ({"x": x, "t": x, "u": np.outer(x, x)}, "cannot tell which dimension"),
        ({"x": x, "t": t}, "neither a table nor a grid"),
        ({"x": np.array([[1, 2], [3, np.nan]])}, "'x', row 2, column 2: nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            through(**arrays)
    assert through(u=x * (1 + 2j)) == {"u.real": [0, 1, 2], "u.imag": [0, 2, 4]}


@pytest.mark.parametrize("suffix", SAVERS)
def test_the_order_of_a_square_grid(tmp_path, suffix):
    path, x, t = tmp_path / f"a.{suffix}", np.arange(3.0), np.array([1.0, 10, 100])
    SAVERS[suffix](path, {"t": t, "x": x, "u": x[:, None] + t})
    table = read_table(path, order=("x", "t"))
    assert table["u"].tolist() == (table["x"] + table["t"]).tolist()
    assert table["t"].tolist() == [1, 10, 100] * 3
    for order in ("x",), ("x", "y"), ("x", "x"):
        with pytest.raises(ValueError, match="order="):
            read_table(path, order=order)


def test_vectors_in_brackets_as_openfoam_writes_them(read):
    text = "# Probe 0 (0 0.1 0)\n#  Time\n 0.5  (1.5 -2 3e-9)\n 1  (4 5 6)\n"
    assert list(read(text).values()) == [[0.5, 1], [1.5, 4], [-2, 5], [3e-9, 6]]


def test_curves_between_brackets_as_fluent_writes_them(read):
    text = (
        '(title "Velocity")\n(labels "Position" "X Velocity")\n\n'
        '((xy/key/label "line-1")\n0\t1.5\n0.5\t2\n)\n\n((xy/key/label "line-2")\n1\t-3\n)\n'
    )
    assert read(text) == {"Position": [0, 0.5, 1], "X Velocity": [1.5, 2, -3]}


def test_a_date_or_a_string_in_a_version_7_file_is_left_out(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "a.mat", {"x": [1.0, 2.0]})
    scipy.io.savemat(handle := io.BytesIO(), {"h": np.uint32([[0xDD000000], [2], [1], [1]])})
    flags, names = element(6, struct.pack("<II", 17, 0)), (b"when", b"MCOS", b"datetime")
    opaque = flags + b"".join(element(1, name) for name in names) + handle.getvalue()[128:]
    path.write_bytes(path.read_bytes() + element(14, opaque))
    with pytest.warns(UserWarning, match="left out"):
        assert {name: x.tolist() for name, x in read_table(path).items()} == {"x": [1, 2]}


def slope_from(table):
    problem = Problem(box := Box(x=(0, 1)))
    problem.unknown("slope", 1.0)
    problem.equation(lambda s: s.u_x - s.slope)
    problem.condition(lambda s: s.u, on=box.face(x=0))
    problem.observe(table)
    return solve(problem).unknowns["slope"]


def test_a_comsol_column_with_a_setting_is_observed():
    x = np.array([0.5, 1])
    assert slope_from({"X": x, "u (m/s) @ Re=100": 2 * x}) == pytest.approx(2)
    with pytest.raises(ValueError, match="could each be 'u'"):
        slope_from({"X": x, "u @ Re=100": x, "u @ Re=200": x})


def test_a_dataset_and_a_dataframe_are_observed():
    xarray = pytest.importorskip("xarray")
    dataset = xarray.Dataset({"u": ("x", [1.0, np.nan, 2.0])}, {"x": [0.5, 0.7, 1.0]})
    frame = dataset.to_dataframe().assign(label="a")
    for table in dataset, frame, frame.reset_index():
        assert slope_from(table) == pytest.approx(2)


def test_what_a_dataset_lacks_is_not_made_up():
    xarray = pytest.importorskip("xarray")
    values, places = {"u": ("x", [1.0, 2.0])}, {"x (m)": ("x", [0.5, 1.0])}
    assert slope_from(xarray.Dataset(values, places)) == pytest.approx(2)
    with pytest.raises(ValueError, match="matches the axis 'x'"):
        slope_from(xarray.Dataset(values))
    with pytest.raises(TypeError, match="to_dataset"):
        slope_from(xarray.Dataset(values, places).u)
    with pytest.raises(TypeError, match="u must be real"):
        slope_from(xarray.Dataset(values, places) * 1j)


def test_npy(tmp_path):
    for array, expected in [
        (np.array([[1, 2], [3, 4]]), {"column1": [1, 3], "column2": [2, 4]}),
        (np.array([[1, 2]]), {"column1": [1, 2]}),
        (np.array([(1, 2)], [("x", "f4"), ("u", "i8")]), {"x": [1], "u": [2]}),
    ]:
        np.save(tmp_path / "a.npy", array)
        assert {name: x.tolist() for name, x in read_table(tmp_path / "a.npy").items()} == expected
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="more than numbers"):
        read_table(tmp_path / "a.npy")
