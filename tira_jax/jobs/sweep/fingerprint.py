"""Digests that tell one problem from another, and are the same in every process.

A user's functions come here as their traces, so a digest follows what they compute.
"""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...interval import Interval
from ...jax_internals import is_jaxpr
from ...problem import Problem
from ...program import custom
from ...program.graph import Node, Program
from ...program.operations import NATIVE_PREFIX
from ...program.reading.keys import Bits, Key, rule_keys
from ...program.reading.tracing import Recording
from ...sets.sampling import at_fractions

_PROBES = 32


def digest(*values: Any) -> str:
    total = hashlib.sha256()
    for part in _parts(values, frozenset()):
        total.update(len(part).to_bytes(8, "little") + part)
    return total.hexdigest()[:32]


def callback_values(problem: Problem) -> dict[str, str]:
    """If the dynamics call back into Python, a digest of their values at some points.

    A trace does not show what a callback computes, so this is all that can be known of it.
    """
    values = []
    for dynamics in filter(None, (problem.dynamics, problem.jump)):
        if _calls_back(dynamics.program):
            n, box = len(problem.x0), problem.box
            for along, *fractions in np.random.default_rng(0).random((_PROBES, 1 + len(box))):
                t = jnp.asarray(problem.t0 + along * (problem.t1 - problem.t0), problem.t0.dtype)
                point = at_fractions(box, np.array(fractions))
                f = dynamics.at(point[n:], true_slopes=True)
                values.append(f(t, problem.with_held(point[:n])))
    return {"callbacks": digest(values)} if values else {}


def _calls_back(program: Program) -> bool:
    def calls_back(value: Any) -> bool:
        if isinstance(value, Program):
            return _calls_back(value)
        return is_jaxpr(value) and "callback" in str(value)

    return any(
        "callback" in node.op or any(map(calls_back, node.params.values()))
        for node in program.nodes
    )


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
    if isinstance(value, Recording):
        return [value.key]
    if is_jaxpr(value):
        return [Key(value)]
    if isinstance(value, Key):
        return [value.parts]
    if isinstance(value, Bits):
        return [value.array]
    if isinstance(value, Interval):
        return [value.lower, value.upper]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, frozenset | set):
        return sorted(value, key=repr)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # A field that a sweep never sets must not change the digests in existing manifests.
        fields = (x for x in dataclasses.fields(value) if x.metadata.get("identifies", True))
        return [getattr(value, field.name, None) for field in fields]
    return None


def _listing(program: Program) -> list[Any]:
    """Each node by what it computes, so that the order in which nodes were made does not count."""

    def describe(node: Node, *args: str) -> str:
        rule = None
        if node.op == custom.OP:
            shapes = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in node.args]
            rule = rule_keys(custom.rule_name(node), shapes, custom.rule_of(node)[1])
        return digest(node.op, args, node.shape, str(node.dtype), dict(node.params), rule)

    names = [digest(k, node.shape, str(node.dtype)) for k, node in enumerate(program.inputs)]
    return program.evaluate(describe, names)
