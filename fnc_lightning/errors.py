"""The error and the warning that users see."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

__all__ = ["InputError", "TrustWarning", "recording_doubts", "warn_all"]


class InputError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


class TrustWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, TrustWarning, stacklevel=3)


@contextmanager
def recording_doubts() -> Iterator[list[str]]:
    """Let warnings through and, when the block ends, list the texts of those about trust, to store with a result."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrustWarning)
        yield doubts
    for each in caught:
        warnings.warn(each.message, stacklevel=4)
    doubts += [str(each.message) for each in caught if issubclass(each.category, TrustWarning)]
