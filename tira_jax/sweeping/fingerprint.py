"""Digests that tell one problem from another, and are the same in every process."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic import custom
from ..arithmetic.graph import Node, Program
from ..arithmetic.interval import Interval
from ..arithmetic.jax_internals import open_jaxpr
from ..arithmetic.operations import NATIVE_PREFIX


def digest(*values: Any) -> str:
    total = hashlib.sha256()
    for part in _parts(values, frozenset()):
        total.update(len(part).to_bytes(8, "little") + part)
    return total.hexdigest()[:32]


def _parts(value: Any, open_: frozenset[int]) -> Iterator[bytes]:
    if id(value) in open_:
        return
    yield type(value).__name__.encode() if not _is_array(value) else b"array"
    if _is_array(value):
        keyed = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if keyed else value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif (children := _children(value)) is None:
        # Addresses, and the numbers that label registered functions, vary from run to run.
        yield re.sub(rf"0x[0-9a-f]+|(?<={NATIVE_PREFIX})\S*#\d+", "", repr(value)).encode()
    else:
        for child in children:
            yield from _parts(child, open_ | {id(value)})


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def _children(value: Any) -> list[Any] | None:
    if isinstance(value, Program):
        return _listing(value)
    if isinstance(value, Interval):
        return [value.lower, value.upper]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, frozenset | set):
        return sorted(value, key=repr)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        # A user's bounds are known by their code, and the numbers that it closes over or names.
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        numbers = [x for x in named if _is_array(x) or isinstance(x, int | float | Interval)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, cells, numbers]
    return [str(value), list(open_jaxpr(value)[1])] if hasattr(value, "eqns") else None


def _listing(program: Program) -> list[Any]:
    """Each node by what it computes, so that the order in which nodes were made does not count."""

    def describe(node: Node, *args: str) -> str:
        rule = custom.rule_of(node)[0] if node.op == custom.OP else None
        params = {key: value for key, value in node.params.items() if not (rule and key == "name")}
        return digest(node.op, args, node.shape, str(node.dtype), params, rule)

    names = [digest(k, node.shape, str(node.dtype)) for k, node in enumerate(program.inputs)]
    return program.evaluate(describe, names)
