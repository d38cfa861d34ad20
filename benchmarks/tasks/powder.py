"""A handheld radio on a campus, heard by 17 receivers: real readings, their truth, and runs of a path-loss law.

git clone https://github.com/mhrafi66/wireless_localization_frs_uofu
python benchmarks/tasks/powder.py FOLDER --measurements wireless_localization_frs_uofu

Writes powder_readings.csv, powder_truth.csv and powder.nc. A case is one position of the radio: 16 windows where it
stood still, or 4 where it was carried. The receivers are not calibrated, so the law is fitted, with the radio's true
positions, to two days that precede every case. It has no terrain, no buildings and no noise.

The measurements are from the POWDER testbed (University of Utah; Zenodo record 7259895). The copy named above is
under the MIT licence. The law and the cuts are ours.
"""

import json

from common import SEED, check_download, needs, read_options, write_runs, write_table

with needs("scipy"):
    import numpy as np
    import pandas as pd
    import xarray as xr
    from scipy.optimize import least_squares

REPOSITORY = "https://github.com/mhrafi66/wireless_localization_frs_uofu"
SAMPLES_FILE = "Separated_Dataset_CSV/single_tx.csv"
INDOOR_FILE = "Separated_Dataset_JSON/train_test_splits/special_test_cases/indoor.json"
SPOT_FILES = {spot: f"Separated_Dataset_JSON/stationary/stationary{spot}.json" for spot in range(4, 14)}
NO_READING = -101
CARRIED = 0  # the spot of a sample that belongs to none

# The site
ORIGIN = {"latitude": 40.766, "longitude": -111.842}
METRES_PER_DEGREE = {"latitude": 111_050, "longitude": 84_430}
AREA = {"source_x": (-1000, 1300), "source_y": (-900, 900)}  # m
POSITION = list(AREA)
# The receivers that do not move, and that were on for the fit's days and for all the cases.
STATIONS = [
    "bookstore-nuc2-b210",
    "cbrssdr1-bes-comp",
    "cbrssdr1-fm-comp",
    "cbrssdr1-honors-comp",
    "cbrssdr1-hospital-comp",
    "cbrssdr1-ustar-comp",
    "cnode-guesthouse-dd-b210",
    "cnode-mario-dd-b210",
    "cnode-wasatch-dd-b210",
    "ebc-nuc1-b210",
    "garage-nuc2-b210",
    "guesthouse-nuc2-b210",
    "law73-nuc2-b210",
    "madsen-nuc2-b210",
    "moran-nuc2-b210",
    "sagepoint-nuc2-b210",
    "web-nuc1-b210",
]

# The cuts
FIT_DAYS = slice("2022-07-05", "2022-07-06")
CASE_DAYS = slice("2022-07-11", None)
STILL_WINDOWS = 16
MOVING_WINDOWS = 4
LONGEST_CASE = pd.Timedelta(seconds=30)
LARGEST_RADIUS = 25  # m, of a moving case's samples about their mean
LEAST_SEPARATION = 60  # m, between the moving cases of a day

# The law
RUNS = 3000
RECEIVER_HEIGHT = 20.0  # m above the radio; assumed, not measured
REFERENCE_DISTANCE = 100  # m, at which the signal equals a receiver's gain
DB_PER_LOG = 10 / np.log(10)
INITIAL_GAIN = -55.0  # dB
INITIAL_FLOOR_QUANTILE = 0.05
INITIAL_EXPONENT = 3
OUTLIER_SCALE = 5  # dB


def project(latitude, longitude):
    """Metres east and north of the origin."""
    east = (longitude - ORIGIN["longitude"]) * METRES_PER_DEGREE["longitude"]
    north = (latitude - ORIGIN["latitude"]) * METRES_PER_DEGREE["latitude"]
    return east, north


def read_carried(clone):
    """The outdoor samples of the main table."""
    table = pd.read_csv(clone / SAMPLES_FILE, index_col="timestamp")
    indoor = json.loads((clone / INDOOR_FILE).read_text())
    table = table.drop(index=list(indoor))
    samples = table[STATIONS].replace(NO_READING, np.nan)
    # Despite their names, these columns hold the latitude and the longitude.
    samples["source_x"], samples["source_y"] = project(table["tx_x_coord"], table["tx_y_coord"])
    samples["spot"] = CARRIED
    return samples


def read_still(clone):
    """The samples taken at fixed spots, and the receivers' positions ``(station, 2)``, which those files also give."""
    samples = {}
    receivers = {}
    for spot, file in SPOT_FILES.items():
        for time, record in json.loads((clone / file).read_text()).items():
            sample = dict(zip(POSITION, project(*record["tx_coords"][0])))
            sample["spot"] = spot
            for value, latitude, longitude, station in record["rx_data"]:
                sample[station] = value
                receivers[station] = project(latitude, longitude)
            samples[time] = sample
    table = pd.DataFrame.from_dict(samples, orient="index")
    return table[[*STATIONS, *POSITION, "spot"]], np.array([receivers[station] for station in STATIONS])


def within_area(samples):
    """The samples from the area, in order of time, with NaN where a receiver heard nothing."""
    samples = samples.sort_index().replace([-np.inf, np.inf], np.nan)
    samples.index = pd.to_datetime(samples.index)
    for name, limits in AREA.items():
        samples = samples[samples[name].between(*limits)]
    return samples


def strength(sources, receivers, gain, floor, exponent):
    """``(source, station)``, in dB: a signal that falls as a power of distance, added to the receiver's noise floor."""
    offsets = sources[:, None] - receivers
    distance = np.sqrt((offsets**2).sum(axis=-1) + RECEIVER_HEIGHT**2)
    signal = gain - 10 * exponent * np.log10(distance / REFERENCE_DISTANCE)
    return DB_PER_LOG * np.logaddexp(signal / DB_PER_LOG, floor / DB_PER_LOG)


def fit_law(samples, receivers):
    """Each receiver's gain and floor, and one exponent, by robust least squares."""
    sources = samples[POSITION].to_numpy()
    measured = samples[STATIONS].to_numpy()
    heard = ~np.isnan(measured)

    def as_law(vector):
        gain, floor = np.split(vector[:-1], 2)
        return {"gain": gain, "floor": floor, "exponent": vector[-1]}

    def residuals(vector):
        return strength(sources, receivers, **as_law(vector))[heard] - measured[heard]

    gains = np.full(len(STATIONS), INITIAL_GAIN)
    floors = np.nanquantile(measured, INITIAL_FLOOR_QUANTILE, axis=0)
    start = np.concatenate([gains, floors, [INITIAL_EXPONENT]])
    return as_law(least_squares(residuals, start, loss="soft_l1", f_scale=OUTLIER_SCALE).x)


def extent(samples):
    """The samples' mean position, and the distance from it to the farthest."""
    positions = samples[POSITION].to_numpy()
    centre = positions.mean(axis=0)
    return centre, np.linalg.norm(positions - centre, axis=1).max()


def still_cases(samples):
    """A case for each spot, of samples spread evenly over the stay."""
    for _, stay in samples.groupby("spot"):
        chosen = np.round(np.linspace(0, len(stay) - 1, STILL_WINDOWS))
        yield stay.take(chosen.astype(int))


def moving_cases(samples):
    """Consecutive samples that are close in time and place, and far from the day's earlier cases."""
    for _, day in samples.groupby(samples.index.date):
        centres = []
        first = 0
        while first + MOVING_WINDOWS <= len(day):
            case = day.iloc[first : first + MOVING_WINDOWS]
            centre, radius = extent(case)
            compact = radius < LARGEST_RADIUS and case.index[-1] - case.index[0] <= LONGEST_CASE
            if compact and all(np.linalg.norm(centre - other) > LEAST_SEPARATION for other in centres):
                yield case
                centres.append(centre)
                first += MOVING_WINDOWS
            else:
                first += 1


def cut_cases(samples):
    """The readings and the truth, from the samples that every receiver heard."""
    samples = samples.dropna()
    carried = samples["spot"] == CARRIED
    cases = [("still", case) for case in still_cases(samples[~carried])]
    cases += [("moving", case) for case in moving_cases(samples[carried])]
    readings = []
    truth = []
    for number, (kind, case) in enumerate(cases, start=1):
        name = f"P{number:03}"
        centre, radius = extent(case)
        truth.append((name, *centre, kind, case.index[0].date(), radius))
        for window, values in enumerate(case[STATIONS].to_numpy()):
            readings += [(name, window, station, value) for station, value in zip(STATIONS, values)]
    readings = pd.DataFrame(readings, columns=["case", "window", "station", "strength"])
    truth = pd.DataFrame(truth, columns=["case", *POSITION, "kind", "day", "radius"])
    return readings.round(2), truth.round(1)


def simulate(law, receivers, runs):
    rng = np.random.default_rng(SEED)
    sources = np.column_stack([rng.uniform(*limits, max(runs, RUNS))[:runs] for limits in AREA.values()])
    data = xr.Dataset(coords={"station": STATIONS}, attrs=law)
    for name, values in zip("xy", receivers.T):
        data.coords[name] = ("station", np.float32(values), {"units": "m"})
    data["strength"] = (("run", "station"), np.float32(strength(sources, receivers, **law)), {"units": "dB"})
    for name, values in zip(POSITION, sources.T):
        data[name] = ("run", np.float32(values), {"units": "m"})
    return data


def main():
    options = read_options(__doc__, RUNS, downloads={"measurements": REPOSITORY})
    check_download(options.measurements, [SAMPLES_FILE, INDOOR_FILE, *SPOT_FILES.values()], REPOSITORY)
    still, receivers = read_still(options.measurements)
    samples = within_area(pd.concat([read_carried(options.measurements), still]))

    readings, truth = cut_cases(samples.loc[CASE_DAYS])
    write_table(readings, options.folder / "powder_readings.csv")
    write_table(truth, options.folder / "powder_truth.csv")

    law = fit_law(samples.loc[FIT_DAYS], receivers)
    write_runs(simulate(law, receivers, options.runs), options.folder / "powder.nc")


if __name__ == "__main__":
    main()
