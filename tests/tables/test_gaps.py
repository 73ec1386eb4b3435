"""Logs as instruments write them, with words and gaps; and MATLAB's HDF5 files."""

import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import bwler

NUMBERS = {"t": [0.5, 1.5], "u": [2.0, -3.0]}


def read(path, content=None, **options):
    """The columns with None for NaN, and the warnings."""
    if content is not None:
        path.write_text(content, "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = bwler.read_table(path, **options)
    columns = {k: [None if math.isnan(x) else x for x in v.tolist()] for k, v in table.items()}
    return columns, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        ("t,name,u\n0.5,a,2\n1.5,b,-3\n", ["name"]),
        ("time,t,u\n2026-01-05 10:00:00,0.5,2\n2026-01-05 10:00:01,1.5,-3\n", ["time"]),
        ("day;t;u\n05.01.2026;0,5;2\n06.01.2026;1,5;-3\n", ["day"]),
        ('t,u,note\n0.5,2,"warm, dry; calm"\n1.5,-3,\n', ["note"]),
        ("t,u,note\n0.5,2,\n1.5,-3,door open\n", ["note"]),
        ("t,valve,u\n0.5,50 % open,2\n1.5,shut,-3\n", ["valve"]),
        ("t,spare,u,other\n0.5,,2,\n1.5,,-3,\n", ["spare", "other"]),
        ("t,dead,u\n0.5,NaN,2\n1.5,NaN,-3\n", ["dead"]),
        ("t,,u\n0.5,,2\n1.5,,-3\n", ["column2"]),
        ("t\tunit\tu\tunit\n0,5\ts\t2\tdeg C\n1,5\ts\t-3\tdeg C\n", ["unit", "unit"]),
        ("Run 7 of the plant\n\nprobe t u\nA1 0.5 2\nB2 1.5 -3\n", ["probe"]),
        ("Logger,,\nRate,10\nprobe,t,u\n,(s),(K)\nA,0.5,2\nB,1.5,-3\n", ["probe"]),
        ("t,u,label\n0.5,2,run 1 of 2 on 3\n1.5,-3,run 2 of 2 on 3\n", ["label"]),
        ("t u label\n0,5 2,0 a\n1,5 -3,0 b\n", ["label"]),
        ('id,t,note,u\na,0.5,"door\nopen, 3 ""cm""",2\nb,1.5,,-3\n', ["id", "note"]),
        ("# probe t u\nA 0.5 2\nB 1.5 -3\n", ["probe"]),
    ],
)
def test_columns_with_no_number_are_left_out_and_named(tmp_path, text, left_out):
    for missing in ("raise", "nan"):
        columns, warned = read(tmp_path / "log", text, missing=missing)
        assert columns == NUMBERS
        assert warned.endswith(str(left_out))


@settings(max_examples=40)
@given(
    kinds=st.permutations(["t", "u", "label", "empty"]),
    delimiter=st.sampled_from(",;\t"),
    gap=st.sampled_from(["", "NaN", "nan", "NA", "#N/A", "null", "-"]),
    count=st.sampled_from([3, 450, 2300]),
    gaps=st.sampled_from([slice(1), slice(-1, None), slice(None, None, 2), slice(-1)]),
)
def test_gaps_anywhere(tmp_path, kinds, delimiter, gap, count, gaps):
    expected = {"t": [i + 0.5 for i in range(count)], "u": [-i / 4 for i in range(count)]}
    expected["u"][gaps] = [None] * len(expected["u"][gaps])
    cells = expected | {"label": [f"probe {i % 3}" for i in range(count)], "empty": [""] * count}
    rows = [[gap if cells[k][i] is None else str(cells[k][i]) for k in kinds] for i in range(count)]
    text = "\n".join(map(delimiter.join, [kinds, *rows]))
    assert read(tmp_path / "log", text, missing="nan")[0] == expected
    place = f"line {expected['u'].index(None) + 2}, column {kinds.index('u') + 1}"
    with pytest.raises(ValueError, match=place + '.*missing="nan"'):
        read(tmp_path / "log")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\n1,2\n3,inf\n", "line 3, column 2"),
        ("t,u\n1,2\n3,4O\n", "line 3, column 2"),
        ("t,name,u\n1,a,2\n3,b,c,4\n5,d,6\n", "line 3.*more than"),
        ("t u v\n1 2 3\n4 5\n6 7 8\n", "line 3.*does not show which"),
        ("t,u\n" + "1,warming up\n" * 2500 + "2,3\n", "line 2, column 2"),
        ("day,u\nMon,1\nTue,2\nTotal,3\n", "labelled 'Total'"),
    ],
    ids=range(6),
)
def test_only_gaps_are_forgiven(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "log", text, missing="nan")


def test_a_fit_skips_the_gaps(tmp_path):
    (tmp_path / "log").write_text("x,u\n0.5,1\n0.7,\n,9\n1,2\n")
    problem = bwler.Problem(bwler.Box(x=(0, 1)))
    problem.unknown("slope", 1)
    problem.equation(lambda s: s.u_x - s.slope)
    problem.condition(lambda s: s.u, on=problem.domain.face(x=0))
    problem.observe(bwler.read_table(tmp_path / "log", missing="nan"))
    assert bwler.solve(problem).unknowns == {"slope": pytest.approx(2, abs=1e-12)}
    with pytest.raises(ValueError, match="no row has both 'u'"):
        problem.observe({"x": [0.5, math.nan], "u": [math.nan, 1.0]})
    with pytest.raises(ValueError, match="'skip'"):
        bwler.read_table(tmp_path / "log", missing="skip")


def save_hdf5(path, arrays):
    """As MATLAB lays a version 7.3 file out."""
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512, track_order=True) as root:
        root.create_group("#refs#")
        for name, array in arrays.items():
            kind = "char" if isinstance(array, str) else "double"
            array = np.atleast_2d(np.uint16([*map(ord, array)]) if kind == "char" else array)
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            root.create_dataset(name, data=array.T, compression="gzip")
            root[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [save_hdf5, scipy.io.savemat, lambda path, x: np.savez(path, **x)])
def test_binary_files(tmp_path, save):
    path, x, t = tmp_path / "a.npz", np.arange(3.0), np.array([1.0, 10])
    save(path, {"t": t, "x": x, "title": "run 7", "u": [[0, 0], [1, math.nan], [2, 20]]})
    columns, warned = read(path, missing="nan")
    assert columns == {"t": [1, 10] * 3, "x": [0, 0, 1, 1, 2, 2], "u": [0, 0, 1, None, 2, 20]}
    assert "['title']" in warned
    with pytest.raises(ValueError, match=r"'u', row 2, column 2.*missing=\"nan\""):
        read(path)
    save(path, {"p": [[1, math.nan], [2, math.nan]]})
    assert read(path)[0] == {"p_1": [1, 2]}
    save(path, {"x": x * 1j})
    assert read(path)[0] == {"x.real": [0, 0, 0], "x.imag": [0, 1, 2]}


def test_a_file_that_matlab_itself_wrote():
    pytest.importorskip("h5py")
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy has no test data")
    assert read(path)[0] == {"testdouble": pytest.approx([k * math.pi / 4 for k in range(9)])}


def test_hdf5_links_and_a_missing_h5py(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "a.mat", {"x": [1.0]})
    with sys.modules["h5py"].File(tmp_path / "a.mat", "r+") as root:
        root["y"] = sys.modules["h5py"].ExternalLink("other.h5", "/y")
    with pytest.raises(ValueError, match="links to data elsewhere"):
        read(tmp_path / "a.mat")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"pip install h5py.*-v7"):
        read(tmp_path / "a.mat")
