"""The plots show the numbers that they are given."""

import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import fnc_lightning as fnc
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.report.figures import png
from fnc_lightning.report.posteriors import plot_overview


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


def titled(figure, title):
    return next(axes for axes in figure.axes if axes.get_title() == title)


def test_every_kind_of_domain_is_drawn_with_its_units(kind, runs_of, model_of):
    runs, request = runs_of(kind)
    model = model_of(runs, request)
    space = read_runs(runs, **request).spaces["solution"]
    posterior = model.infer(space.domain.nodes[[3, 7]], np.zeros((2, space.channels)), 3.0)
    layout = fnc.Layout(space, posterior.readings.sites, "solution", np.ones(3), 0.0)
    figure = fnc.plot_posterior(posterior, runs.isel(run=0))
    assert "u (K)" in [axes.get_ylabel() for each in figure.axes for axes in (each, *each.child_axes)]
    assert (figure.axes[0].name == "3d") == (kind in ("volume", "cloud"))
    assert [text.get_text() for text in fnc.plot_layout(layout).axes[0].texts] == ["1", "2"]


def test_a_map_has_longitude_across_and_keeps_its_holes(runs_of, model_of):
    runs, request = runs_of("map")
    posterior = model_of(runs, request).infer([[40, 30]], [0.5], 0.1)
    # The truth comes with its axes in another order and direction than the model's.
    figure = fnc.plot_posterior(posterior, runs.isel(run=0).sortby("lat").transpose("lon", "lat"))
    summary = posterior.to_xarray()
    expected = {"Truth": runs.u[0], "Posterior mean": summary.u_mean, "Spread (standard deviation)": summary.u_std}
    for title, values in expected.items():
        axes = titled(figure, title)
        mesh = next(each for each in axes.collections if isinstance(each, QuadMesh))
        np.testing.assert_allclose(mesh.get_array().filled(np.nan), values.sortby("lat").transpose("lat", "lon"))
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("lon", "lat (degrees_north)")
        assert line(axes, "sensor").get_xydata().tolist() == [[30, 40]]


def test_lines_and_scalars_are_the_posteriors(runs_of, model_of):
    runs, request = runs_of("line")
    posterior = model_of(runs, request).infer([0.5], [0.3], 0.1)
    summary = posterior.to_xarray()
    curve, first, _, joint = fnc.plot_posterior(posterior, runs.isel(run=0)).axes
    np.testing.assert_allclose(line(curve, "posterior mean").get_ydata(), summary.u_mean)
    np.testing.assert_allclose(line(curve, "truth").get_ydata(), runs.u[0])
    band = curve.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((summary.u_q05.values.min(), summary.u_q95.values.max()))
    assert line(first, "posterior mean").get_xdata()[0] == pytest.approx(summary.a_mean.item())
    np.testing.assert_allclose(joint.lines[0].get_xydata().std(0), [summary.a_std, summary.b_std], rtol=0.1)
    with pytest.raises(fnc.InputError, match="shape"):
        fnc.plot_posterior(posterior, runs)
    with pytest.raises(fnc.InputError, match="none of the model's variables"):
        fnc.plot_posterior(posterior, {"v": 1.0})


def test_scalars_named_after_the_coordinates_are_drawn_on_the_domain(runs_of, model_of):
    runs, request = runs_of("map")
    runs = runs.assign(leak_lat=45 + runs.u[:, 3, 3].variable, leak_lon=20 + runs.u[:, 5, 8].variable)
    posterior = model_of(runs, request | {"parameter": ["leak_lat", "leak_lon"]}).infer([[40, 30]], [0.5], 0.1)
    axes = titled(plot_overview(posterior, runs.isel(run=0), ""), "Where the leak is")
    np.testing.assert_allclose(line(axes, "true leak").get_xydata(), [[runs.leak_lon[0], runs.leak_lat[0]]])


def test_layout_error_and_calibration_are_as_given(runs_of, model_of):
    runs, request = runs_of("line")
    model = model_of(runs, request)
    layout, other = model.place(2, 0.1), model.place(2, 0.5, design="random")
    axes = fnc.plot_layout(layout, existing=[0.25], candidates=[0.1, 0.9], exclude="x=0.4:0.6").axes[0]
    assert line(axes, "sensor").get_xdata().tolist() == layout.positions[:, 0].tolist()
    assert line(axes, "existing sensor").get_xdata().tolist() == [0.25]
    shaded = axes.collections[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx((0.4, 0.6), abs=1e-3)

    axes = fnc.plot_expected_error(layout, other).axes[0]
    np.testing.assert_array_equal(line(axes, "this model").get_ydata(), layout.expected_error)
    np.testing.assert_array_equal(line(axes, "kriging").get_ydata(), other.expected_error)

    scores = model.evaluate(runs, 0.1, layout=layout, cases=4)
    counts = np.array(scores["variables"]["u"]["rank_histogram"])
    bars = titled(fnc.plot_calibration(scores), "u").patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], 100 * counts / counts.sum())


def test_names_are_not_read_as_formulas(runs_of, model_of):
    name = r"$\nonsense{$ 温度"
    runs, _ = runs_of("line")
    runs = runs.rename(u=name, x="$x^^$")
    runs[name].attrs["units"] = r"$\frac$"
    figure = fnc.plot_posterior(model_of(runs, {"solution": name}).infer([0.5], [0.3], 0.1))
    assert png(figure, 30).startswith(b"\x89PNG")
    assert figure.axes[0].get_ylabel().replace(r"\$", "$") == rf"{name} ($\frac$)"
