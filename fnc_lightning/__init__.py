"""Sensor placement and Bayesian inference for stochastic simulators.

The names below are the public interface. They are imported on first use, so that the command starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fnc_lightning.errors import InputError, TrustWarning

if TYPE_CHECKING:
    from fnc_lightning.design.campaign import Campaign
    from fnc_lightning.design.layout import Layout
    from fnc_lightning.inference.posterior import Posterior
    from fnc_lightning.pipeline.model import Model, load
    from fnc_lightning.pipeline.reporting import write_report
    from fnc_lightning.pipeline.simulation import simulate
    from fnc_lightning.pipeline.training import train
    from fnc_lightning.report.layouts import plot_expected_error, plot_layout
    from fnc_lightning.report.posteriors import plot_posterior
    from fnc_lightning.report.scores import plot_calibration
    from fnc_lightning.simulation.simulate import simulate_external

_HOMES = {
    "Campaign": "design.campaign",
    "Layout": "design.layout",
    "Model": "pipeline.model",
    "Posterior": "inference.posterior",
    "load": "pipeline.model",
    "plot_calibration": "report.scores",
    "plot_expected_error": "report.layouts",
    "plot_layout": "report.layouts",
    "plot_posterior": "report.posteriors",
    "simulate": "pipeline.simulation",
    "simulate_external": "simulation.simulate",
    "train": "pipeline.training",
    "write_report": "pipeline.reporting",
}
__all__ = ["InputError", "TrustWarning", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
