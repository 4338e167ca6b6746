import bz2
import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from file_writers import dense, whole

from parric import InputError, load

M = np.array([[1.5, 0, -2000], [0, 0.25, 0], [3, 0, 4e-102]])
HEAD = "%%MatrixMarket matrix coordinate real general\n"
MTX = HEAD + "% café\n3 3 5\n1 1 1.5\n1 3 -2.0e+03\n2 2 0.25\n3 1 3\n3 3 0.4e-101\n"
CSV = "1.5,0,-2000\n0,0.25,0\n3,0,4E-102\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, suffix, n=3):
        (tmp_path / f"B{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
        np.save(tmp_path / "A.npy", np.eye(n))
        return whole(load(tmp_path))["B"]

    return write_and_read


SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without bom": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "fortran": lambda text: text.replace("e+03", "D+03").replace("0.4e-101", "0.4-101").replace("4E", "4d").encode(),
    "typeset minus": lambda text: text.replace("-2", "\u22122").encode(),
}


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize(("text", "suffix"), [(MTX, ".mtx"), (CSV, ".csv")], ids=["mtx", "csv"])
def test_ways_to_save_text(read, text, suffix, save):
    np.testing.assert_array_equal(read(SAVED[save](text), suffix + ".gz" * (save == "gzip")), M)


@pytest.mark.parametrize("storage", [np.array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("kind", [int, float])
def test_matrix_market_as_scipy_writes_it(read, tmp_path, storage, symmetry, kind):
    full = np.array([[1, 2, 3], [40, 50, 0], [700, 800, 900]], kind)
    matrix = storage({"general": full, "symmetric": full + full.T, "skew-symmetric": full - full.T}[symmetry])
    scipy.io.mmwrite(tmp_path / "B.mtx", matrix, symmetry=symmetry)
    np.testing.assert_array_equal(read((tmp_path / "B.mtx").read_text(), ".mtx"), dense(matrix))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("MATRIX Coordinate Integer General\n2 2 3\n1 2 100\n% note\n1\t2\t100\n2 1 -1\n", [[0, 200], [-1, 0]]),
        ("matrix coordinate real symmetric\n2 2 2\n1 2 1\n1 2 2\n", [[0, 3], [3, 0]]),
        ("matrix coordinate real skew-symmetric\n2 2 2\n2 1 1\n2 2 3\n", [[0, -1], [1, 3]]),
        ("matrix coordinate real general\n2 1 0\n", [[0], [0]]),
        ("matrix coordinate integer general\n2 1 2\n+1 1 +1.5 % note\n2.0e+00 1.0e+00 .5 ", [[1.5], [0.5]]),
        ("matrix array real skew-symmetric\n2 2\n3\n", [[0, -3], [3, 0]]),
        ("vector array real general\n2\n2\n5\n", [[2], [5]]),
        ("vector coordinate real general\n2 1\n2 5\n", [[0], [5]]),
    ],
)
def test_matrix_market_by_hand(read, text, expected):
    np.testing.assert_array_equal(read(f"%%MatrixMarket {text}", ".mtx", 2), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MTX.removeprefix(HEAD), "must begin with"),
        (MTX.replace("general", "generic"), "word 5 of the first line"),
        (MTX.replace("3 3 5", "3 3 6"), "cut off.*announces 6 entries and holds 5"),
        (MTX.replace("3 3 5", "3 3 4"), "announces 4 entries and holds 5"),
        (MTX.replace("3 3 5", "3 3 900000000000000"), "claims too much"),
        (MTX.replace("3 3 5", "3 900000000000000 5"), "GB of memory"),
        (MTX.replace("3 3 5", "3 3"), "line of sizes"),
        (MTX.replace("1 1 1.5", "0 1 1.5"), "indices count from 1"),
        (MTX.replace("1 1 1.5", "1 4 1.5"), r"index \(1, 4\)"),
        (MTX.replace("1 1 1.5", "1.5 1 1"), r"index \(1.5, 1\)"),
        (MTX.replace("1.5", "1,5"), "line 4 must hold 3 numbers"),
        (MTX.replace("1.5", "1.5 2"), "line 4 must hold 3 numbers"),
        (MTX.replace("1.5", "1.5e"), "line 4 must hold 3 numbers"),
        (MTX.replace("1 1 1.5", "1 1.5 1"), r"index \(1, 1.5\)"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "announces 3 entries and holds 2"),
        (MTX.replace("1.5", "1e999"), "B holds infinity"),
        (MTX.replace("general", "symmetric"), r"both \(3, 1\) and \(1, 3\)"),
        (HEAD.replace("real", "complex") + "3 3 1\n1 1 1 1\n", "B is complex"),
        (HEAD + "3 3 2\n1 1 1.000000e-05\n2 2 2.000000e-0", "ends within its last number"),
        (gzip.compress(MTX.encode())[:-5], "cut off"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("", "empty"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_broken_matrix_market(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text, ".mtx")
    assert "B.mtx" in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", "   "),
        CSV.replace(",", "\t"),
        CSV.replace(",", ", "),
        CSV.replace(",", ";"),
        CSV.replace(",", "\t").replace("-2000", "-2\u00a0000"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", " ").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ",").replace("-2000", "-2.000,0"),
        '"1,5",0,-2000\n0,"0,25",0\n3,0,4E-102\n',
        CSV.replace("-2000", '"-2,000.00"'),
        ",,,,\n" + "".join(f",{line},\n" for line in CSV.split()) + ",,,,\n",
        "Input matrix, run 2\nu1,u2,u3\n" + CSV,
        "# made by hand\n% or not\n" + CSV,
        ",0,1,2\n" + "".join(f"{k},{line}\n" for k, line in enumerate(CSV.split())),
        '"","V1","V2","V3"\n' + "".join(f'"{k}",{line}\n' for k, line in enumerate(CSV.split(), 1)),
        "state,u1,u2,u3\n" + "".join(f"x{k},{line}\n" for k, line in enumerate(CSV.split())),
    ],
)
def test_tables_as_spreadsheets_save_them(read, text):
    np.testing.assert_array_equal(read(text, ".csv"), M)


def test_two_integer_columns_or_one_with_decimal_commas(read, caplog):
    text = "1,5\n2,25\n3,5\n"
    np.testing.assert_array_equal(read("sep=;\n" + text, ".csv"), [[1.5], [2.25], [3.5]])
    np.testing.assert_array_equal(read("1,0\n0,1\n1,1\n", ".csv"), [[1, 0], [0, 1], [1, 1]])
    assert not caplog.records
    np.testing.assert_array_equal(read(text, ".csv"), [[1, 5], [2, 25], [3, 5]])
    assert "two columns of integers" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("0,0.25", ",0.25"), "line 2, column 1: the cell is empty"),
        (CSV.replace("1.5", ""), "line 1, column 1: the cell is empty"),
        (CSV.replace("1.5", "#DIV/0!"), "'#DIV/0!' is not a number"),
        (CSV.replace("1.5", "n/a"), "'n/a' is not a number"),
        (CSV.replace("1.5", "15%"), "'15%' is not a number"),
        (CSV.replace("1.5", "NaN"), "B holds NaN"),
        (CSV[:-8], "line 3 has 2 numbers and line 1 has 3"),
        ("0,05\n1,5\n2,5\n", "one number or two"),
        ("1\n1,5\n2\n", "one number or two"),
        ("1,5;2.5\n1;2\n3;4\n", "decimal mark"),
        ("1.234;2\n1;2\n3;4\n", "decimal mark"),
        ("1,234\t2\n1\t2\n3\t4\n", "decimal mark"),
        ("u1,u2,u3\n1.5,2,\n3,4,\n5,6,\n", "header names 3 columns"),
        ("a,b\n", "not a number"),
    ],
)
def test_broken_or_ambiguous_tables(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text, ".csv")
    assert "B.csv" in str(caught.value)
