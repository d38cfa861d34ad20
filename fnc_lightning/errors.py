"""The error and the warning that users see."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

__all__ = ["InputError", "Terminated", "TrustWarning", "recording_doubts", "warn_all"]


class InputError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


class Terminated(SystemExit):
    """The process was asked to end, by SIGTERM. If not caught, it ends with the status that a shell would give."""

    def __init__(self, saved: str = "") -> None:
        super().__init__(143)
        self.saved = saved


class TrustWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, TrustWarning, stacklevel=3)


@contextmanager
def recording_doubts() -> Iterator[list[str]]:
    """Let warnings through and, when the block ends, list the texts of those about trust, to store with a result."""
    doubts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TrustWarning)
            yield doubts
    finally:  # They may explain an error that followed.
        for each in caught:
            warnings.warn(each.message, stacklevel=4)
    doubts += [str(each.message) for each in caught if issubclass(each.category, TrustWarning)]
