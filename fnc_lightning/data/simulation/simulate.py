"""An import path of release 1.0."""

from fnc_lightning.simulation.simulate import Summary, simulate_external

__all__ = ["Summary", "simulate_external"]
