import threading

import torch
import xarray as xr
from toys import drifts, write_readings

from fnc_lightning import cores


def with_two_lanes(monkeypatch):
    monkeypatch.setattr(cores, "has_spare_core", lambda: True)
    monkeypatch.setattr(cores, "cpu_count", lambda: 2 * torch.get_num_threads())


def test_work_side_by_side_keeps_its_order_and_needs_no_gradients(monkeypatch):
    with_two_lanes(monkeypatch)
    with torch.no_grad():
        done = list(cores.side_by_side(lambda item: (item, torch.is_grad_enabled(), threading.get_ident()), range(5)))
    assert [each[:2] for each in done] == [(item, False) for item in range(5)] and done[1][2] != threading.get_ident()


def test_posteriors_do_not_depend_on_it(drift_model, tmp_path, monkeypatch):
    readings = write_readings(tmp_path / "readings.csv", drifts(5, 3, windows=3), [0.3, 0.5, 0.7], 0.05)
    alone = drift_model.infer_file(readings, 0.05, samples=3)
    with_two_lanes(monkeypatch)
    xr.testing.assert_identical(drift_model.infer_file(readings, 0.05, samples=3), alone)
