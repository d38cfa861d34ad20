import re

from fnc_lightning import progress


def test_a_log_gets_lines_from_slow_work_alone(monkeypatch, capsys):
    assert list(progress.progress("ab", "Reading")) == ["a", "b"] and not capsys.readouterr().err
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    list(progress.progress("ab", "Reading"))
    assert capsys.readouterr().err.startswith("Reading: 1 of 2; 50% of all, about 0:00:00 left\n")


def test_one_display_covers_all_parts_of_a_command(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    with progress.part():
        for _ in progress.progress("ab", "Fitting", share=0.8):
            list(progress.progress("cd", "Trying", share=0.5))
        list(progress.progress("e", "Writing", share=1))
    assert re.findall(r"(\d+)% of all", capsys.readouterr().err) == ["10", "20", "40", "50", "60", "80", "100"]
    assert not progress.is_showing()
