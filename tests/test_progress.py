from fnc_lightning import progress


def test_a_log_gets_lines_from_slow_work_alone(monkeypatch, capsys):
    assert list(progress.progress("ab", "Reading")) == ["a", "b"] and not capsys.readouterr().err
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    list(progress.progress("ab", "Reading"))
    assert capsys.readouterr().err == "Reading: 1 of 2\nReading: 2 of 2, about 0:00:00 left\n"
