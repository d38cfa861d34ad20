"""The posteriors of all cases in a file of readings, as one dataset."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from fnc_lightning.progress import progress
from fnc_lightning.sensors.readings import Readings

__all__ = ["chains_for", "infer_cases"]

_REFINED_LAYOUTS = 4  # In one file. The network for each takes seconds.
_MANY_CASES, _FEW_CHAINS = 50, 128  # Their scatter adds about 1% to the squared error, and they take half the time.


def chains_for(cases: int, sampler: str) -> int | None:
    """None leaves the number to the sampler."""
    return _FEW_CHAINS if cases > _MANY_CASES and sampler == "smc" else None


def infer_cases(cases: Mapping[Any, Readings], infer: Callable[[Readings, bool], xr.Dataset]) -> xr.Dataset:
    """``infer`` is told whether the case's layout is among the commonest, which are worth a network of their own."""
    layouts = {key for key, _ in Counter(each.sites.key for each in cases.values()).most_common(_REFINED_LAYOUTS)}
    results = [infer(each, each.sites.key in layouts) for each in progress(cases.values(), "Inferring", len(cases))]
    return results[0] if None in cases else _along_cases(results, list(cases))


def _along_cases(results: list[xr.Dataset], names: list[Any]) -> xr.Dataset:
    whole_numbers = all(name.lstrip("-").isdecimal() and name == str(int(name)) and len(name) < 19 for name in names)
    stacked = xr.concat(results, "case", data_vars="all", coords="minimal", compat="override", join="exact")
    stacked = stacked.assign_coords(case=[int(name) for name in names] if whole_numbers else names)
    for key in ("converged", "effective_samples"):
        stacked[key] = ("case", [each.attrs[key] for each in results])
        stacked.attrs[key] = int(stacked[key].min())
    lines = [
        f"case {name}: {line}" for name, each in zip(names, results) for line in each.attrs["warnings"].splitlines()
    ]
    return stacked.assign_attrs(warnings="\n".join(lines))
