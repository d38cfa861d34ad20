"""Controlled releases of methane at METEC: a week of real readings, their truth, and runs of a plain plume.

pip install rdata
git clone https://github.com/wsdaniels/DLQ
git clone https://github.com/wsdaniels/CMS-durations
python benchmarks/tasks/metec.py FOLDER --dlq DLQ --durations CMS-durations

Writes metec_readings.csv, metec_truth.csv and metec.nc. A case is a release from a single source, cut into windows
of 15 minutes. Readings are above the background, so small ones can be negative. The runs cover the 8 sensors and
24 more candidate sites, in weather like that week's.

The releases are the ADED 2022 experiment of METEC (Colorado State University), as published by Daniels, Jia and
Hammerling (2024, doi:10.1525/elementa.2023.00110; MIT, copyright William Daniels). Their measurements are used, and
none of their simulations. The plume and the cuts are ours.
"""

import warnings

from common import SEED, check_download, needs, read_options, write_runs, write_table

with needs("rdata"):
    import numpy as np
    import pandas as pd
    import rdata
    import xarray as xr

DLQ = "https://github.com/wsdaniels/DLQ"
DURATIONS = "https://github.com/wsdaniels/CMS-durations"
RELEASES_FILE = "input_data/leak_data.csv"
SENSORS_FILE = "input_data/sensor_locations.csv"
SOURCES_FILE = "input_data/source_locations.csv"
MEASUREMENTS_FILE = "input_data/ADED2022_forward_model_output_SAMPLE.RData"

# The site
ORIGIN = {"lon": -105.13986, "lat": 40.59579}
METRES_PER_DEGREE = {"lon": 84_640, "lat": 111_045}
UTC_OFFSET = -6  # h
EQUIPMENT = {
    "4T": "Tank",
    "4S": "Separator.West",
    "4W": "Wellhead.West",
    "5S": "Separator.East",
    "5W": "Wellhead.East",
}
RING_SITES = 24
RING_RADII = (70, 50)  # m, along x and y
RING_HEIGHT = 2.4  # m

# The cuts, in minutes
WINDOW = 15
LEAST_MINUTES = 10  # with a value, in a window that counts
SETTLING = 2  # left out at a release's start
BACKGROUND_SPAN = 121
BACKGROUND_LEAST = 30
BACKGROUND_QUANTILE = 0.05
DECIMALS = 4

# Pasquill's stability classes A to F, as 0 to 5, for each band of wind speed
SPEED_BANDS = (2, 3, 5, 6)  # m/s
DAY_HOURS = (7, 18)
DAY_CLASSES = np.array([0, 1, 1, 2, 3])
NIGHT_CLASSES = np.array([5, 5, 4, 3, 3])

# The plume. Briggs's coefficients (1973) for open country, by stability class.
WIDTH_SLOPE = np.array([0.22, 0.16, 0.11, 0.08, 0.06, 0.04])
WIDTH_RANGE = 1e4  # m
DEPTH_SLOPE = np.array([0.2, 0.12, 0.08, 0.06, 0.03, 0.016])
DEPTH_BEND = np.array([0, 0, 2e-4, 1.5e-3, 3e-4, 3e-4])  # 1/m
DEPTH_POWER = np.array([0, 0, -0.5, -0.5, -1, -1])
INITIAL_DEPTH = 1.0  # m, from the wake of the equipment
LEAST_SPEED = 0.5  # m/s
DENSITY = 0.56  # kg/m3, of methane at the site's 840 hPa and 15 °C
NEGLIGIBLE = 1e-9  # ppm; less is stored as zero

# The priors
RUNS = 3000
RATE_RANGE = (0.1, 20.0)  # kg/h, log-uniform
DIRECTION_SD = 15  # degrees, about a measured window's
ANY_DIRECTION_SHARE = 1 / 3
LOG_WIND_SD = 0.15  # of the speed and the spread, about a measured window's
WEATHER_UNITS = {"wind_direction": "degree", "wind_speed": "m/s", "wind_spread": "degree", "stability": "1"}
WEATHER = list(WEATHER_UNITS)


def read_sites(path):
    """``x``, ``y`` and ``height`` in metres, by name."""
    table = pd.read_csv(path, encoding="utf-8-sig", index_col="name")
    table["x"] = (table["lon"] - ORIGIN["lon"]) * METRES_PER_DEGREE["lon"]
    table["y"] = (table["lat"] - ORIGIN["lat"]) * METRES_PER_DEGREE["lat"]
    return table[["x", "y", "height"]]


def read_releases(path):
    table = pd.read_csv(path)
    releases = pd.DataFrame()
    releases["start"] = pd.to_datetime(table["tc_ExpStartDatetime"])
    releases["end"] = pd.to_datetime(table["tc_ExpEndDatetime"])
    releases["source"] = table["tc_EquipmentGroupID"].map(EQUIPMENT)
    releases["rate"] = table["tc_C1MassFlow"] / 1000  # from g/h
    releases["single"] = table["tc_ExpEPCount"] == 1
    return releases


def read_minutes(path):
    """By minute: each sensor's ppm above its background, the wind's speed, and the unit vector along which it blows."""
    with warnings.catch_warnings(action="ignore"):  # rdata warns that it leaves R's times as numbers.
        record = rdata.read_rds(path)
    methane = record["obs"].rename(columns=str)
    methane.index = pd.to_datetime(record["times"], unit="s", utc=True)
    background = methane.rolling(BACKGROUND_SPAN, min_periods=BACKGROUND_LEAST, center=True)
    minutes = methane - background.quantile(BACKGROUND_QUANTILE)
    minutes["wind_speed"] = record["WS"]
    minutes["eastward"] = np.cos(record["WD"])
    minutes["northward"] = np.sin(record["WD"])
    return minutes


def window_means(minutes):
    """A row for each whole window whose weather is known."""
    whole = len(minutes) - len(minutes) % WINDOW
    grouped = minutes.iloc[:whole].groupby(np.arange(whole) // WINDOW)
    means = grouped.mean().mask(grouped.count() < LEAST_MINUTES)

    towards = np.degrees(np.arctan2(means["eastward"], means["northward"]))
    steadiness = np.minimum(np.hypot(means["eastward"], means["northward"]), 1)
    means["wind_direction"] = (towards + 180) % 360
    means["wind_spread"] = np.degrees(np.sqrt(-2 * np.log(steadiness)))  # the circular standard deviation

    hour = (minutes.index[:whole:WINDOW].hour + UTC_OFFSET) % 24
    by_day = (hour >= DAY_HOURS[0]) & (hour <= DAY_HOURS[1])
    band = np.digitize(means["wind_speed"], SPEED_BANDS)
    means["stability"] = np.where(by_day, DAY_CLASSES[band], NIGHT_CLASSES[band])
    return means.dropna(subset=WEATHER)


def zero_offsets(minutes, releases, stations):
    """What each sensor typically reads while nothing is released."""
    times = minutes.index
    releasing = [(times >= release.start) & (times <= release.end) for release in releases.itertuples()]
    return window_means(minutes[~np.any(releasing, axis=0)])[stations].median()


def cut_cases(minutes, releases, stations):
    """The readings and the truth of the single releases that lie within the record."""
    within = (releases["start"] > minutes.index[0]) & (releases["end"] < minutes.index[-1])
    truth = releases[releases["single"] & within].sort_values("start")
    truth["case"] = [f"R{number + 1:02}" for number in range(len(truth))]
    tables = []
    for release in truth.itertuples():
        settled = release.start + pd.Timedelta(minutes=SETTLING)
        means = window_means(minutes.loc[settled : release.end])
        means["case"] = release.case
        means["window"] = range(len(means))
        tables.append(means)
    readings = pd.concat(tables).melt(
        id_vars=["case", "window", *WEATHER], value_vars=stations, var_name="station", value_name="methane"
    )
    keys = ["case", "window", "station"]
    readings = readings.dropna().sort_values(keys)[[*keys, "methane", *WEATHER]]
    return readings.round(DECIMALS), truth[["case", "source", "rate", "start"]].round({"rate": DECIMALS})


def ring_sites():
    bearings = np.radians(np.linspace(0, 360, RING_SITES, endpoint=False))
    sites = pd.DataFrame(index=[f"ring{number:02}" for number in range(RING_SITES)])
    sites["x"] = RING_RADII[0] * np.sin(bearings)
    sites["y"] = RING_RADII[1] * np.cos(bearings)
    sites["height"] = RING_HEIGHT
    return sites


def draw(sources, climate, wanted):
    """A row for each run: a source, its rate, and the weather of a measured window, perturbed."""
    rng = np.random.default_rng(SEED)
    drawn = max(wanted, RUNS)
    runs = climate[WEATHER].take(rng.integers(len(climate), size=drawn)).reset_index(drop=True)
    runs["wind_direction"] = (runs["wind_direction"] + rng.normal(0, DIRECTION_SD, drawn)) % 360
    replaced = rng.random(drawn) < ANY_DIRECTION_SHARE
    runs["wind_direction"] = runs["wind_direction"].mask(replaced, rng.uniform(0, 360, drawn))
    factors = rng.lognormal(0, LOG_WIND_SD, (drawn, 2))
    runs["wind_speed"] *= factors[:, 0]
    runs["wind_spread"] *= factors[:, 1]
    runs["source"] = sources.index[rng.integers(len(sources), size=drawn)]
    runs["rate"] = np.exp(rng.uniform(*np.log(RATE_RANGE), drawn))
    return runs.head(wanted).join(sources, on="source")


def bell(offset, sd):
    return np.exp(-0.5 * (offset / sd) ** 2) / (np.sqrt(2 * np.pi) * sd)


def plume(runs, site):
    """Each run's ppm at a site: a Gaussian plume that the ground reflects and the wind's meander widens."""
    east = site.x - runs["x"]
    north = site.y - runs["y"]
    distance = np.hypot(east, north)
    off_axis = (np.arctan2(east, north) - np.radians(runs["wind_direction"])) % (2 * np.pi) - np.pi

    stability = runs["stability"].to_numpy()
    width = WIDTH_SLOPE[stability] * distance / np.sqrt(1 + distance / WIDTH_RANGE)
    width = np.hypot(width, distance * np.radians(runs["wind_spread"]))
    depth = DEPTH_SLOPE[stability] * distance * (1 + DEPTH_BEND[stability] * distance) ** DEPTH_POWER[stability]
    depth = np.hypot(depth, INITIAL_DEPTH)

    across = bell(distance * off_axis, width)
    upward = bell(site.height - runs["height"], depth) + bell(site.height + runs["height"], depth)
    volume_rate = runs["rate"] / 3600 / DENSITY  # m3/s
    return 1e6 * volume_rate * across * upward / np.maximum(runs["wind_speed"], LEAST_SPEED)


def simulate(runs, sites):
    methane = np.column_stack([plume(runs, site) for site in sites.itertuples()])
    methane[methane < NEGLIGIBLE] = 0
    data = xr.Dataset(coords={"station": sites.index.to_numpy(str)})
    for name in "xy":
        data.coords[name] = ("station", sites[name].to_numpy("f4"), {"units": "m"})
    data["methane"] = (("run", "station"), np.float32(methane), {"units": "ppm"})
    data["source"] = ("run", runs["source"].to_numpy(str))
    for name, units in ({"rate": "kg/h"} | WEATHER_UNITS).items():
        data[name] = ("run", runs[name].to_numpy("f4"), {"units": units})
    return data


def main():
    options = read_options(__doc__, RUNS, downloads={"dlq": DLQ, "durations": DURATIONS})
    check_download(options.dlq, [RELEASES_FILE, SENSORS_FILE, SOURCES_FILE], DLQ)
    check_download(options.durations, [MEASUREMENTS_FILE], DURATIONS)
    sensors = read_sites(options.dlq / SENSORS_FILE)
    sources = read_sites(options.dlq / SOURCES_FILE)
    releases = read_releases(options.dlq / RELEASES_FILE)
    minutes = read_minutes(options.durations / MEASUREMENTS_FILE)

    stations = list(sensors.index)
    minutes[stations] -= zero_offsets(minutes, releases, stations)
    readings, truth = cut_cases(minutes, releases, stations)
    write_table(readings, options.folder / "metec_readings.csv")
    write_table(truth, options.folder / "metec_truth.csv")

    runs = draw(sources, window_means(minutes), options.runs)
    write_runs(simulate(runs, pd.concat([sensors, ring_sites()])), options.folder / "metec.nc")


if __name__ == "__main__":
    main()
