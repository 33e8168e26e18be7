"""A cache of results in memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Values by key. Past its `capacity`, those that were used longest ago are dropped.

    `size` gives what one value counts for: 1, unless given. The newest value is always kept.
    Threads may share a cache, and a pickled copy, as sent to a worker, starts empty. Unlike
    `functools.lru_cache` around a bound method, it makes no reference cycle with its owner, so
    large arrays are freed as soon as the owner is.
    """

    def __init__(self, capacity: float, size: Callable[[Value], float] | None = None) -> None:
        self._capacity, self._size = capacity, size
        self._entries: OrderedDict[Hashable, tuple[Value, float]] = OrderedDict()
        self._used = 0.0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Value) -> None:
        size = 1 if self._size is None else self._size(value)
        with self._lock:
            if key in self._entries:
                self._used -= self._entries.pop(key)[1]
            self._entries[key] = value, size
            self._used += size
            while self._used > self._capacity and len(self._entries) > 1:
                _, (_, dropped) = self._entries.popitem(last=False)
                self._used -= dropped

    def get_or_compute(self, key: Hashable, compute: Callable[..., Value], *given: Any) -> Value:
        """The value under `key`, or else `compute(*given)`, which is then kept."""
        value = self.get(key)
        if value is None:
            value = compute(*given)
            self.put(key, value)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity, self._size)
