"""A posterior's hidden values as sentences, in the user's own terms and units."""

import numpy as np

from fnc_lightning.core.domain import KM_PER_DEGREE
from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.inference.datasets import scalar_table, summary_dataset
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.report.estimates import estimates, position_among

__all__ = ["answers"]


def answers(posterior: Posterior) -> list[str]:
    spaces = posterior.surrogate.spaces
    if VECTOR not in spaces:
        return []
    table = scalar_table(
        summary_dataset(spaces[VECTOR], (each for _, each in posterior.marginals(VECTOR, spaces[VECTOR].domain.nodes)))
    )
    sentences = [
        f"The best guess of {name} is {f'{best} {units}'.strip()}; "
        f"nine times in ten it is {f'{likely} {units}'.strip()}."
        for name, best, likely, units in table.itertuples()
    ]
    domain = spaces[SOLUTION].domain
    if domain.dims > 1 and (position := position_among(estimates(posterior, None, [VECTOR]), domain)):
        name, parts = position
        samples, mean = (np.column_stack([getattr(each, key).ravel() for each in parts]) for key in ("samples", "mean"))
        radius = float(np.quantile(domain.distance(samples, mean), 0.9)) * (KM_PER_DEGREE if domain.sphere else 1)
        units = "km" if domain.sphere else parts[0].quantity.variable.attrs.get("units", "")
        within = f"{np.format_float_positional(radius, 2, fractional=False, trim='-')} {units}".strip()
        sentences.insert(0, f"The {name} is found to within {within}, nine times in ten.")
    return sentences
