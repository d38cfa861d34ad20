import numpy as np
import openpyxl
import pytest

from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.tables import read_table

NAMES = ["x", "u"]


@pytest.mark.parametrize(
    "text",
    [
        "x,u\n0.5,1234.5\n1,\n",
        "Readings of u along x, May\n\nU [K];X (m)\n1.234,5;0,5\n;;\nn/a;1\n",
        "x,u\n０．５,1234.5\n1,\n",
        "sep=|\n x | u \n0.5|1 234.5\n1\n",
        'x,u\n"0,5","1234,5"\n# checked\n1,NaN',
        "# x u\n5e-1   1.2345D+03\n1 nan\n",
        'x\tu\n0.5\t"1,234.5"\nx\tu\n1\t\n',
    ],
)
def test_forms_of_one_table(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_table(path, NAMES, NAMES)[NAMES], [[0.5, 1234.5], [1, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;u\n0,5;1.234\n", "line 2: u is '1.234', which could mean 1.234 or 1234"),
        ('x,u\n0.5,"1,234"\n', "could mean"),
        ("x,u\n\n0,5,1,5\n", "line 3: 4 cells under a header of 2"),
        ("x,u\n1,<0.1\n", "line 2: u is '<0.1'"),
        ("x,u,U\n", "two columns for 'u'"),
        ("1,2\n3,4\n", "needs a header"),
        ('x,u,name\n1,2,"open\n3,4,b\n', "line 2: a quote is never closed"),
        ("\n", "empty"),
    ],
)
def test_messages(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(path, NAMES, NAMES)


@pytest.mark.parametrize("rows", [100, 60_000])
def test_floats_are_exact(tmp_path, rows):
    values = np.random.default_rng(0).lognormal(0, 20, rows)
    (path := tmp_path / "a.csv").write_text("run,u\n" + "".join(f"{i},{v!r}\n" for i, v in enumerate(values.tolist())))
    table = read_table(path)
    assert (table["u"] == values).all() and table["run"].dtype == np.int64 and table.index[-1] == rows + 1


def test_workbooks(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    sheet = workbook.create_sheet()
    for row in [["Title"], [], ["X", "u", "name"], [1.234, "0,5", "007"]]:
        sheet.append(row)
    workbook.save(path := tmp_path / "a.xlsx")
    assert read_table(path, NAMES, NAMES).loc[4].tolist() == [1.234, 0.5, "007"]
    sheet["B4"] = "=1+1"
    workbook.save(path)
    with pytest.raises(InputError, match="line 4: a formula"):
        read_table(path, NAMES, NAMES)


def test_a_last_row_of_totals_is_no_reading(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("station,x,u\na,1,2\nb,3,4\nTotal,4,6\n")
    with pytest.warns(TrustWarning, match="line 4"):
        assert read_table(path, ["x", "u"]).u.tolist() == [2, 4]
    path.write_text("station,x,u\nTotal,1,2\nb,3,4\nTotal,1,6\n")  # Here it is a station's name.
    assert len(read_table(path, ["x", "u"])) == 3
