"""A cache of results in memory."""

import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

Value = TypeVar("Value")
Method = TypeVar("Method", bound=Callable[..., Any])


class Cache(Generic[Value]):
    """Values by key. Past its `capacity`, those that were used longest ago are dropped.

    `size` gives what one value counts for: 1, unless given. The newest value is always kept.
    `keep_first` drops the most recent of the others instead, which suits values that are asked
    for in the same order again and again.

    Threads may share a cache, and a pickled copy, as sent to a worker, starts empty. Unlike
    `functools.lru_cache` around a bound method, it makes no reference cycle with its owner, so
    large arrays are freed as soon as the owner is.
    """

    def __init__(
        self,
        capacity: float,
        size: Callable[[Value], float] | None = None,
        keep_first: bool = False,
    ) -> None:
        self._capacity, self._size, self._keep_first = capacity, size, keep_first
        self._entries: OrderedDict[Hashable, tuple[Value, float]] = OrderedDict()
        self._used = 0.0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            if not self._keep_first:
                self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Value) -> None:
        size = 1 if self._size is None else self._size(value)
        with self._lock:
            if key in self._entries:
                self._used -= self._entries.pop(key)[1]
            self._used += size
            while self._used > self._capacity and self._entries:
                _, (_, dropped) = self._entries.popitem(last=self._keep_first)
                self._used -= dropped
            self._entries[key] = value, size

    def get_or_compute(self, key: Hashable, compute: Callable[..., Value], *given: Any) -> Value:
        """The value under `key`, or else `compute(*given)`, which is then kept."""
        value = self.get(key)
        if value is None:
            value = compute(*given)
            self.put(key, value)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity, self._size, self._keep_first)


def cached_method(capacity: float = math.inf) -> Callable[[Method], Method]:
    """Keeps a method's results in a `Cache` on its own object, by its positional arguments."""

    def decorate(method: Method) -> Method:
        name = f"cache of {method.__name__}"

        @functools.wraps(method)
        def cached(self: object, *arguments: Hashable) -> Any:
            cache = vars(self).get(name) or vars(self).setdefault(name, Cache(capacity))
            return cache.get_or_compute(arguments, method, self, *arguments)

        return cast(Method, cached)

    return decorate
