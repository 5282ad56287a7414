"""Make JAX trace a user's function again, all the way down.

JAX remembers the trace of a function under `jit`, and of the body of a `scan`, `cond`,
`while_loop` or `checkpoint`, by the function's identity. A global that such a body reads would
keep the value that it had the first time. JAX looks traces up under a token of our choice, so
a new token makes it forget. That also forgets `jnp`'s own functions, which doubles the time of
a trace, so a token is kept for as long as nothing else was traced under it.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .. import jax_internals as internals
from ..jax_internals import ClosedJaxpr

T = TypeVar("T")
_RETIRED_AT_MOST = 256
"""JAX keeps some 50 kB of traces for each token, so those are dropped after so many."""
_JAX_LOOPS = frozenset("_interp searchsorted solve _solve inv det slogdet expm".split())
"""Functions of JAX that hold loops or branches, and cannot be given a user's function."""


class _Token:
    retired = False


class _Current(threading.local):
    def __init__(self) -> None:
        self.token = _Token()


_under_token = jax.make_user_context(None)
_current, _retirements = _Current(), itertools.count(1)


def make_jaxpr(function: Callable[..., PyTree], shapes: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of what `function` computes now, and the shapes of its result."""
    token, before, reusable = _current.token, internals.traces_made(), False
    try:
        with _under_token(token):
            closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
            # A function that JAX inlines leaves no mark in the jaxpr, only in JAX's memory.
            only_this = before is not None and internals.traces_made() == before + 1
            reusable = not _has_users_body(closed) and (only_this or _holds_only_jax(token))
        return closed, outputs
    finally:
        if not reusable:
            _current.token = _Token()
            _retire(token)


def retraced(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, for which JAX reuses no earlier trace."""

    def call(*args: object, **keywords: object) -> T:
        with forgetting():
            return function(*args, **keywords)

    return call


@contextmanager
def forgetting() -> Iterator[None]:
    """Within this, JAX reuses no trace from before."""
    token = _Token()
    try:
        with _under_token(token):
            yield
    finally:
        _retire(token)


def _has_users_body(closed: ClosedJaxpr) -> bool:
    """Whether a jaxpr has a part that JAX remembers and that may be a user's code.

    Loops and branches count whatever their bodies' names, as JAX wraps those in its own functions.
    """
    for eqn in internals.open_jaxpr(closed)[0].eqns:
        bodies = internals.bodies(eqn)
        if not bodies:
            continue
        name = eqn.primitive.name
        package, function = internals.function_name(bodies[0])
        by_jax = name in ("jit", "pjit") and package == "jax"
        if by_jax and function in _JAX_LOOPS:
            continue
        never_remembered = name in ("custom_jvp_call", "custom_vjp_call") or "scatter" in name
        if not (by_jax or never_remembered) or any(map(_has_users_body, bodies)):
            return True
    return False


def _holds_only_jax(token: _Token) -> bool:
    traces = internals.remembered_traces(token)
    return traces is not None and all(
        internals.is_in_jax(trace.place) or __file__ in trace.place
        for trace in traces
        if trace.token is token
    )


def _retire(token: _Token) -> None:
    token.retired = True
    if next(_retirements) % _RETIRED_AT_MOST == 0:
        with _under_token(token):
            traces = internals.remembered_traces(token) or ()
        internals.forget({t.function for t in traces if t.token.retired})
