"""The posteriors of all cases in a file of readings, as one dataset."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from fnc_lightning.cores import side_by_side
from fnc_lightning.errors import TrustWarning, warn_all
from fnc_lightning.inference.window_datasets import along_cases
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence

__all__ = ["chains_for", "infer_cases", "warn_of_many_networks"]

_FEW_LAYOUTS = 8
_MANY_CASES = 50
_FEW_CHAINS = 128  # Their scatter adds about 1% to the squared error, and they take half the time.


def chains_for(cases: int, sampler: str) -> int | None:
    """None leaves the number to the sampler."""
    return _FEW_CHAINS if cases > _MANY_CASES and sampler == "smc" else None


def warn_of_many_networks(cases: Mapping[Any, Evidence], source: Any) -> None:
    layouts = {each.windows[0].sites.key for each in cases.values() if len(each) == 1}
    if len(layouts) > _FEW_LAYOUTS:
        warnings.warn(
            f"{source} has {len(layouts)} different layouts, and the model trains a network for each, which takes some "
            "seconds the first time. A model that is trained with --surrogate named has none.",
            TrustWarning,
            stacklevel=3,
        )


def infer_cases(cases: Mapping[Any, Evidence], infer: Callable[[Evidence], xr.Dataset], slow: bool) -> xr.Dataset:
    """Cases that are ``slow`` share the cores."""
    results = []
    for result in progress((side_by_side if slow else map)(infer, cases.values()), "Inferring", len(cases)):
        warn_all(result.attrs["warnings"].splitlines())
        results.append(result)
    if None in cases:
        return results[0]
    stacked = along_cases(results, list(cases), [each.names for each in cases.values()])
    for key in ("converged", "effective_samples"):
        stacked[key] = ("case", [each.attrs[key] for each in results])
        stacked.attrs[key] = int(stacked[key].min())
    lines = [
        f"case {name}: {line}" for name, each in zip(cases, results) for line in each.attrs["warnings"].splitlines()
    ]
    return stacked.assign_attrs(warnings="\n".join(lines))
