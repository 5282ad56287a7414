"""Notice that a function has changed since it was read.

A function may read global variables, closures and the attributes of objects. Their values
are built into its program, so a program kept after they change would bound another function.
"""

from __future__ import annotations

import hashlib
import sys
import types
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | set(
    "diffrax equinox jax jaxlib lineax numpy optax scipy".split()
)
_MOST_OBJECTS = 5000


class _Identity:
    """A key for one object, which keeps it alive so that its address is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def key_of(value: Any) -> Hashable:
    """A key that is equal for equal values, or for the same one if it cannot be hashed."""
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def snapshot(roots: Iterable[Any]) -> Hashable:
    """A key that changes when a number or an array within reach of `roots` does."""
    keys: list[Hashable] = []
    seen: dict[int, Any] = {}
    pending = list(roots)
    while pending and len(seen) < _MOST_OBJECTS:
        value = pending.pop()
        if isinstance(value, int | float | complex | str | np.generic | None):
            keys.append(repr(value))
        elif isinstance(value, np.ndarray):
            keys.append((value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()))
        elif isinstance(value, jax.Array):
            keys.append(_Identity(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            keys.append(_kind(value))
            pending.extend(_parts(value))
    return tuple(keys)


def _kind(value: Any) -> Hashable:
    if callable(value) and _is_library(value) and jax.tree_util.all_leaves([value]):
        return _Identity(value)
    return value.__code__ if isinstance(value, types.FunctionType) else type(value)


def _is_library(value: Any) -> bool:
    if isinstance(value, partial | types.MethodType):
        return False
    module = value.__name__ if isinstance(value, types.ModuleType) else _module_of(value)
    return module.partition(".")[0] in _LIBRARIES


def _module_of(value: Any) -> str:
    owner = value if isinstance(value, types.FunctionType | type) else type(value)
    return owner.__module__ or ""


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, dict):
        yield from value.values()
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, types.FunctionType):
        yield from () if _is_library(value) else _variables(value)
    elif isinstance(value, type):
        yield from () if _is_library(value) else (*vars(value).values(), *value.__bases__)
    elif not isinstance(value, types.ModuleType):
        holds_data = isinstance(value, types.SimpleNamespace) or not _is_library(value)
        if holds_data or not jax.tree_util.all_leaves([value]):
            yield from (getattr(value, "__dict__", None), type(value))


def _variables(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    names, found = dict.fromkeys(_names(function.__code__)), []
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # The variable has not been assigned yet.
            continue
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    for value in found:
        yield value
        if isinstance(value, types.ModuleType) and not _is_library(value):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
