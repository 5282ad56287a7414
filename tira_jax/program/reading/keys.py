"""Keys that are equal exactly when two jaxprs compute the same thing in the same way."""

from __future__ import annotations

import itertools
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import PyTree

from ... import jax_internals as internals
from ...interval import between
from ...jax_internals import ClosedJaxpr, Equation, Source
from .. import build, custom, retracing

_SAMPLE = 256
"""How many entries of an array go into its hash. Equality looks at them all."""
_BLOCK = 2**16
"""How many entries are compared at a time, so that the comparison stays in the CPU's cache."""


class Bits:
    """An array, compared bit by bit, so that -0.0 is not 0.0 and NaN is NaN.

    A jaxpr shares the memory of the NumPy arrays that it closes over. Once `keep` has made a
    copy, this is equal to nothing for as long as the user's array differs from that copy.
    """

    def __init__(self, value: Any) -> None:
        self.kind = str(value.dtype), value.shape
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with eval_context():
                value = jax.random.key_data(value)
        self.shared = self.array = np.asarray(value)

    def keep(self) -> None:
        self.array = self.shared.copy(order="K")

    def __hash__(self) -> int:
        return hash((self.kind, self.array.flat[:: self.array.size // _SAMPLE + 1].tobytes()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Bits) or self.kind != other.kind:
            return False
        arrays = (self.array, self.shared, other.array, other.shared)
        first, *others = {(x.ctypes.data, x.strides): x for x in arrays}.values()
        return all(_same_bits(first, x) for x in others)


def _same_bits(a: np.ndarray, b: np.ndarray) -> bool:
    if a.size <= _BLOCK or a.itemsize > 8:
        return a.tobytes() == b.tobytes()
    order = "F" if a.flags.f_contiguous and b.flags.f_contiguous else "C"
    a, b = (x.ravel(order).view(f"u{x.itemsize}") for x in (a, b))
    return all((a[k : k + _BLOCK] == b[k : k + _BLOCK]).all() for k in range(0, a.size, _BLOCK))


class Key:
    """All that decides what a jaxpr computes: its operations, shapes and constants.

    Args:
        closed: the jaxpr. Of a constant that an outer transformation traces, only the shape counts.
        with_rules: whether it is to be bounded, so that what the user's rules say counts too.

    Attributes:
        parts: the key itself, as nested tuples.
        sources: where each operation was written, which does not count.
    """

    def __init__(self, closed: ClosedJaxpr, with_rules: bool = False) -> None:
        self.sources: list[Source] = []
        self._arrays: list[Bits] = []
        self._rules: dict[Hashable, Hashable] | None = {} if with_rules else None
        self.parts = self._jaxpr(closed), jax.dtypes.canonicalize_dtype(np.float64)
        self._hash = hash(self.parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.parts == other.parts

    def keep(self) -> None:
        """Copy the constants, before the key is stored."""
        for bits in self._arrays:
            bits.keep()

    def _jaxpr(self, closed: ClosedJaxpr) -> Hashable:
        jaxpr, consts = internals.open_jaxpr(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        count = itertools.count()
        numbers = {var: next(count) for var in inputs}

        def read(var: Any) -> Hashable:
            if isinstance(var, internals.Literal):
                return var.aval, self._value(var.val)
            return numbers[var]

        parts: list[Hashable] = [tuple(var.aval for var in inputs), self._value(consts)]
        for eqn in jaxpr.eqns:
            if eqn.outvars:  # One with no result, such as `debug.print`, changes no value.
                self.sources.append(eqn.source_info)
                results = tuple(var.aval for var in eqn.outvars)
                parts.append((self._operation(eqn), tuple(map(read, eqn.invars)), results))
                for var in eqn.outvars:
                    numbers[var] = next(count)
        return (*parts, tuple(map(read, jaxpr.outvars)))

    def _operation(self, eqn: Equation) -> Hashable:
        primitive, params = eqn.primitive, eqn.params
        if primitive in custom.RULES:
            return primitive, self._value(params), self._rule(primitive, eqn, params)
        # The other parameters of a call are its derivative rules, which are new at every trace.
        if (closed := internals.callee(eqn)) is not None:
            label = params.get("name")
            names = internals.function_name(closed), internals.argument_names(closed)
            rule = self._rule(label, eqn, {}) if label in custom.RULES else None
            return primitive, label, names, self._jaxpr(closed), rule
        if primitive.name == "cond" and (passing := internals.passing_branch(eqn)) is not None:
            return primitive, passing, self._jaxpr(params["branches"][passing])
        return primitive, self._value(params)

    def _rule(self, name: Hashable, eqn: Equation, keywords: Mapping[str, object]) -> Hashable:
        if self._rules is None:
            return None
        shapes = internals.argument_shapes(eqn)
        use = name, shapes, self._value(keywords)
        if use not in self._rules:
            keys = self._rules[use] = rule_keys(name, shapes, keywords)
            self._arrays += [bits for key in keys if key is not None for bits in key._arrays]
        return self._rules[use]

    def _value(self, value: object) -> Hashable:
        if value is None or type(value) in (int, str):
            return value
        if isinstance(value, float | complex):
            return type(value).__name__, repr(complex(value))
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, Mapping):
            return tuple((name, self._value(item)) for name, item in value.items())
        if isinstance(value, Tracer):
            return "traced"
        if isinstance(value, jax.Array | np.ndarray | np.generic) or internals.is_literal(value):
            self._arrays.append(Bits(value))
            return self._arrays[-1]
        if internals.is_jaxpr(value):
            return self._jaxpr(value)
        if (callback := internals.callback_parts(value)) is not None:
            return _host_function(callback[0]), self._value(callback[1:])
        return build.as_key((type(value).__name__, value))


def _host_function(f: object) -> Hashable:
    """A callback runs anew at each evaluation, so a `lambda` that holds no values is its code."""
    if not isinstance(f, types.FunctionType) or f.__closure__ or f.__defaults__ or f.__kwdefaults__:
        return _Same(f)
    return f.__code__, _Same(f.__globals__)


class _Same:
    """Equal only for the very same object, or the same method of it."""

    def __init__(self, value: object) -> None:
        bound = isinstance(value, types.MethodType)
        self._kept = value
        self._ids = (id(value.__self__), id(value.__func__)) if bound else id(value)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._ids == self._ids

    def __repr__(self) -> str:
        return "callback"


def rule_keys(
    name: Hashable, shapes: Sequence[jax.ShapeDtypeStruct], keywords: Mapping[str, object]
) -> tuple[Key | None, ...]:
    """What the enclosure and the slopes of a registered rule compute now, on these shapes."""
    given = custom.renew(name)
    boxes = [between(*[jax.ShapeDtypeStruct(x.shape, x.dtype)] * 2) for x in shapes]

    def key(function: Callable[..., PyTree] | None) -> Key | None:
        if function is None:
            return None
        try:
            closed, _ = retracing.make_jaxpr(lambda *x: function(*x, **keywords), boxes)
        except Exception:  # It is raised again, with its context, if this rule is needed.
            return None
        return Key(closed)

    return key(given.enclosure), key(given.slopes)
