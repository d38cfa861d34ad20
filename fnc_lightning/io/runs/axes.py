"""Tell from their lengths which coordinate arrays go with which axis of an unlabelled array."""

from collections.abc import Mapping

__all__ = ["match_axes"]


def match_axes(shape: tuple[int, ...], coordinates: Mapping[str, tuple[int, ...]]) -> dict[int, list[str]]:
    """The coordinates along each axis. Each takes the first free axis of its length, or else shares the last."""
    on_axis: dict[int, list[str]] = {}
    for name, own in coordinates.items():
        if fitting := [axis for axis, size in enumerate(shape) if own == (size,)]:
            on_axis.setdefault(next((axis for axis in fitting if axis not in on_axis), fitting[-1]), []).append(name)
    return on_axis
