"""The error and the warning that users see."""

import warnings
from collections.abc import Iterable

__all__ = ["InputError", "TrustWarning", "warn_all"]


class InputError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


class TrustWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, TrustWarning, stacklevel=3)
