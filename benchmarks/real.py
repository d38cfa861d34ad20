"""Real measurements, scored against what really happened.

python benchmarks/real.py FOLDER [metec powder] [--figure docs/metec.png]

FOLDER holds NAME.nc, NAME_readings.csv and NAME_truth.csv, which the scripts in benchmarks/tasks make.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import fnc_lightning as fnc

WEATHER = ["wind_direction", "wind_speed", "wind_spread", "stability"]
ROLES = {
    "metec": {"solution": "methane", "parameter": ["source", "rate"], "condition": WEATHER},
    "powder": {"solution": "strength", "parameter": ["source_x", "source_y"]},
}
RECEIVERS = 6


def trained(name, options):
    return fnc.train(options.folder / f"{name}.nc", **ROLES[name], out=options.out / name, seed=options.seed)


def inferred(model, readings, noise, truth):
    """The posteriors of the cases in ``truth``, and in how many of them the model warned."""
    result = model.infer_file(readings, noise)
    warned = {line.partition(":")[0] for line in result.attrs["warnings"].splitlines() if line.startswith("case ")}
    result = result.assign_coords(case=result.case.astype(str))
    return result.sel(case=truth.case.astype(str).to_numpy()), f"warned of {len(warned)} of {result.sizes['case']}"


def covered(result, truth, name):
    return (result[f"{name}_q05"].values <= truth[name]) & (truth[name] <= result[f"{name}_q95"].values)


def metec(options):
    model = trained("metec", options)
    readings = options.folder / "metec_readings.csv"
    truth = pd.read_csv(options.folder / "metec_truth.csv")
    calibrated = model.calibrate(readings, 0.05, out=options.out / "metec-calibrated", overwrite=True)
    rows = {"noise 0.05": (model, 0.05), "noise 0.1+60%": (model, "0.1+60%"), "calibrated": (calibrated, 0.05)}
    for label, (each, noise) in rows.items():
        result, warned = inferred(each, readings, noise, truth)
        right = result.source_mode.values.astype(str) == truth.source.astype(str)
        near = np.abs(np.log2(result.rate_mean.values / truth.rate)) <= 1
        width = float((result.rate_q95 / result.rate_q05).median())
        print(
            f"metec, {label}: of {len(truth)} releases, source right {right.sum()}, rate within 2x {near.sum()}, "
            f"covered {covered(result, truth, 'rate').sum()}; median q95 / q05 {width:.1f}; {warned}",
            flush=True,
        )
    if options.figure:
        plot_rates(result, truth, right.to_numpy()).savefig(options.figure, dpi=130)


def plot_rates(result, truth, right):
    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", title=f"{len(truth)} real methane releases")
    ends = [0.8 * min(truth.rate.min(), result.rate_q05.min()), 1.2 * max(truth.rate.max(), result.rate_q95.max())]
    axes.plot(ends, ends, color="black", linewidth=1, label="the truth")
    for some, colour, marker, label in ((right, "#0072b2", "o", "right"), (~right, "#d55e00", "s", "wrong")):
        if some.any():
            axes.vlines(truth.rate[some], result.rate_q05[some], result.rate_q95[some], colour, alpha=0.6)
            axes.plot(truth.rate[some], result.rate_mean[some], marker, color=colour, label=f"source named {label}")
    units = result.rate_mean.attrs.get("units", "")
    axes.set(xlabel=f"true rate ({units})", ylabel=f"estimate and 90% interval ({units})")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([each * 10.0**power for power in range(-2, 2) for each in (1, 2, 5)])
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlim=(0.8 * truth.rate.min(), 1.25 * truth.rate.max()), ylim=ends)
    axes.legend(frameon=False)
    return figure


def powder(options):
    model = trained("powder", options)
    readings = options.folder / "powder_readings.csv"
    table = pd.read_csv(readings)
    truth = pd.read_csv(options.folder / "powder_truth.csv")

    def report(label, each, rows, cases):
        rows[rows.case.isin(cases.case)].to_csv(options.out / "readings.csv", index=False)
        result, warned = inferred(each, options.out / "readings.csv", 1, cases)
        misses = np.hypot(result.source_x_mean.values - cases.source_x, result.source_y_mean.values - cases.source_y)
        coverage = np.mean([covered(result, cases, name) for name in ("source_x", "source_y")])
        print(f"powder, {label}: median miss {misses.median():.0f} m, coverage {coverage:.0%}; {warned}", flush=True)

    report(f"not calibrated ({model.description})", model, table, truth)
    calibrated = model.calibrate(readings, 1, out=options.out / "powder-calibrated", overwrite=True)
    report("calibrated", calibrated, table, truth)

    table[table.case.isin(truth.case[::2])].to_csv(options.out / "past.csv", index=False)
    told = model.calibrate(options.out / "past.csv", 1, truth[::2], options.out / "powder-truth", overwrite=True)
    report("calibrated on every other case with its truth, on the rest", told, table, truth[1::2])

    chosen = calibrated.place(RECEIVERS, 1, windows=4).to_dataframe()
    station = next(name for name in chosen if name in table and not pd.api.types.is_numeric_dtype(chosen[name]))
    report(f"calibrated, {RECEIVERS} chosen receivers", calibrated, table[table[station].isin(chosen[station])], truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=list(ROLES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, help="Where to draw metec's rates.")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/real"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", fnc.TrustWarning)
    for name in options.tasks:
        {"metec": metec, "powder": powder}[name](options)
