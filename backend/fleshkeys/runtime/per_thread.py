"""Thread-local attributes, such as a solver's buffers, since frames are solved in parallel."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

THREAD_LOCALS = "_thread_locals"  # the attribute of an object that holds them. It is no part of its prepared state.


class per_thread(Generic[Item]):
    """Like `cached_property`, but each thread gets a value of its own."""

    def __init__(self, make: Callable[[Any], Item]) -> None:
        self._make = make
        self.__doc__ = make.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Item:
        state = vars(instance)
        values = vars(state.get(THREAD_LOCALS) or state.setdefault(THREAD_LOCALS, threading.local()))
        name = self._make.__name__
        if name not in values:
            values[name] = self._make(instance)
        item: Item = values[name]
        return item
