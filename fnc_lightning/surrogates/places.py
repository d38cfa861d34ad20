"""Hidden numbers that together name one of a few places, such as the x and y of a network's junctions."""

import itertools

import numpy as np

from fnc_lightning.core.space import Space

__all__ = ["number_channels", "place_channels"]

_RUNS_PER_PLACE = 3
_COINCIDING = 2.0  # Places that share a coordinate make the pairs somewhat more than either number's values.


def number_channels(space: Space) -> list[int]:
    """The model's channels that hold a plain number: neither a direction nor a category."""
    channels = range(space.model_channels)
    plain = [each for each in space.variables if each.transform.kind not in ("circular", "categorical")]
    return [channel for each in plain for channel in channels[space.model_slices[each.name]]]


def place_channels(space: Space, values: np.ndarray) -> list[int]:
    """Of ``(runs, model channels)``: numbers that keep repeating, and do so together.

    Levels that are crossed with each other, as on a grid of sources, are no places: what lies between them can happen.
    """

    def distinct(channels: list[int]) -> int:
        return len(np.unique(values[:, channels], axis=0))

    counts = {channel: distinct([channel]) for channel in number_channels(space)}
    repeating = [channel for channel, count in counts.items() if 2 < count <= len(values) / _RUNS_PER_PLACE]
    for first, second in itertools.combinations(repeating, 2):
        if distinct([first, second]) <= _COINCIDING * max(counts[first], counts[second]):
            count = distinct([first, second])
            return [channel for channel in repeating if distinct([first, second, channel]) == count]
    return []
