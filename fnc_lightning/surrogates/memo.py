"""Remember the last few results of some costly work."""

from collections.abc import Callable, Hashable
from typing import TypeVar

__all__ = ["Memo"]

T = TypeVar("T")
_KEPT = 16


class Memo(dict):
    def __call__(self, key: Hashable, work: Callable[[], T]) -> T:
        result = self[key] = self.pop(key) if key in self else work()
        if len(self) > _KEPT:
            del self[next(iter(self))]
        return result
