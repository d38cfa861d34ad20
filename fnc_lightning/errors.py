"""The error and the warning that users see."""

__all__ = ["InputError", "TrustWarning"]


class InputError(ValueError):
    """Something that the user can put right. The message names the file or argument, and the cause."""


class TrustWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""
