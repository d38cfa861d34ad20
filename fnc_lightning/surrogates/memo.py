"""Remember the last few results of some costly work."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

__all__ = ["Memo"]

T = TypeVar("T")
_KEPT = 16
_MISSING: Any = object()


class Memo(dict):
    """Threads may share one. At worst, both do the same work."""

    def __call__(self, key: Hashable, work: Callable[[], T]) -> T:
        result = self.pop(key, _MISSING)
        if result is _MISSING:
            result = work()
        self[key] = result
        for oldest in list(self)[:-_KEPT]:
            self.pop(oldest, None)
        return result
