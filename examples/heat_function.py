"""A simulator as a Python function: steady heat in a rod with a random source.

fnc simulate examples/heat_function.py:simulate --count 1000 --seed 0 --out runs.nc
"""

import numpy as np
import xarray as xr


def simulate(seed: int) -> xr.Dataset:
    """Solve −u″ = source on [0, 1], with u = 0 at both ends."""
    generator = np.random.default_rng(seed)
    x = np.linspace(0, 1, 65)
    wavenumbers = np.pi * np.arange(1, 9)
    amplitudes = generator.standard_normal(8) / np.arange(1, 9)
    modes = np.sin(np.outer(x, wavenumbers))
    return xr.Dataset(
        {"source": ("x", modes @ amplitudes), "u": ("x", modes @ (amplitudes / wavenumbers**2), {"units": "K"})},
        coords={"x": ("x", x, {"units": "m"})},
    )
