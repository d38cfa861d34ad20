"""The HTML report stands alone, and says where its numbers come from."""

import re
import subprocess
import sys

import pytest

import fnc_lightning as fnc
from fnc_lightning.cli import main


def test_page_is_self_contained_and_keeps_markup_as_text(runs_of, model_of, tmp_path):
    name = "<script>alert(1)<script>"
    runs = runs_of("line")[0].rename(u=name)
    model, layout, out = model_of(runs, {"solution": name}), tmp_path / "layout.csv", tmp_path / "report.html"
    layout.write_text("x,station\n0.25,<b>{{ 7 * 7 }}</b>\n0.75,B\n")
    fnc.write_report(model, out, 0.1, layout=layout, runs=runs, cases=3)
    page = out.read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "&lt;b&gt;{{ 7 * 7 }}" in page
    assert page.count('src="data:image/png;base64,') == 4
    assert not re.search(r'(src|href)="(?!data:)|https?:|url\(|@import', page)
    scores = model.evaluate(runs, 0.1, layout=layout, cases=3)
    assert f"<td>{scores['variables'][name]['unexplained_variance']:.3g} ±" in page
    assert "the first of the given runs" in page


def test_readings_alone_give_the_layout_and_their_warnings_come_first(runs_of, model_of, tmp_path, capsys):
    model, readings, out = model_of(*runs_of("dates")), tmp_path / "readings.csv", tmp_path / "report.html"
    readings.write_text("x,u,noise\n2001-01-02,0.1,0.1\n2001-01-08,1000,0.1\n")
    assert main(["report", str(model.folder), "--readings", str(readings), "--out", str(out)]) == 0
    page = out.read_text()
    assert "<td>2001-01-08</td>" in page
    assert page.index("line 3") < page.index("<h2>") and "line 3" in capsys.readouterr().err


def test_an_example_from_the_model_is_labelled_so(runs_of, model_of, tmp_path):
    fnc.write_report(model_of(*runs_of("vector")), tmp_path / "report.html", 0.1, sensors=1)
    assert "a draw from the model" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("arguments", [{}, {"sensors": 2, "layout": [0.5]}, {"sensors": 2, "cases": 0}])
def test_a_request_that_makes_no_sense_is_refused(tmp_path, arguments):
    with pytest.raises(fnc.InputError, match=r"Give a layout|number of cases"):
        fnc.write_report(tmp_path, tmp_path / "report.html", 0.1, **arguments)


def test_help_starts_with_run_and_imports_nothing_heavy():
    code = "import sys, atexit, fnc_lightning.cli as c; atexit.register(lambda: print(*sys.modules)); c.main(['-h'])"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert words[words.index("commands:") + 2] == "run"
    assert not {"matplotlib", "torch", "numpy", "jinja2"} & set(words)
