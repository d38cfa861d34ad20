"""An import path of release 1.0."""

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation

__all__ = ["DRIVING_NOISE", "Problem", "Simulation"]
