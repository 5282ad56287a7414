"""Compile with the effort that the work deserves.

For one box, compiling takes a hundred times as long as running. So such work is compiled with few
optimisations, and is traced without the machinery for derivatives if none can be asked for.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .checks import is_traced
from .jax_internals import BRIEF_CPU_OPTIONS, QUICK_CPU_OPTIONS, TILE_CPU_OPTIONS, is_staging

P = ParamSpec("P")
T = TypeVar("T")

_may_differentiate: ContextVar[bool] = ContextVar("may_differentiate", default=True)


Store = Callable[[PyTree, Callable[[], Any]], Any]
"""From a tree that identifies some compiled code, and a function that would make it: the code."""
_stores: list[Store] = []


def use_store(store: Store) -> None:
    """For the rest of this process, which must be the command's own."""
    _stores[:] = [store]


def stored(identity: PyTree, make: Callable[[], T]) -> T:
    return _stores[0](identity, make) if _stores else make()


def may_differentiate() -> bool:
    """Whether a derivative may be taken of what is being traced now."""
    return _may_differentiate.get()


@contextmanager
def differentiating(possible: bool) -> Iterator[None]:
    token = _may_differentiate.set(possible)
    try:
        yield
    finally:
        _may_differentiate.reset(token)


class Quick(Generic[P, T]):
    """`eqx.filter_jit` for a function that runs only a few times.

    A function that takes a derivative of its own does so under `differentiating(True)`. Any
    `options` for XLA take the place of the quick ones.
    """

    def __init__(
        self, function: Callable[P, T], options: Callable[[], dict[str, Any]] | None = None
    ) -> None:
        self.options = options

        def underived(*args: P.args, **kwargs: P.kwargs) -> T:
            with differentiating(False):
                return function(*args, **kwargs)

        underived.__name__ = function.__name__
        self.function, self._within_a_trace = function, eqx.filter_jit(function)
        self._compiled: dict[bool, Any] = {}
        self._underived, self._underived_within_a_trace = underived, eqx.filter_jit(underived)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if not may_differentiate():
            # JAX must not remember this trace for a caller that does differentiate.
            return self.function(*args, **kwargs)
        if is_traced(args) or is_staging():
            return self._within_a_trace(*args, **kwargs)
        return self.lower(*args)()(*args) if _stores else self._on_its_own(args)(*args, **kwargs)

    def underived(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """The same call, for a caller that sees to it that no derivative is taken of it."""
        hidden = is_traced(args) or is_staging()
        return (self._underived_within_a_trace if hidden else self._on_its_own(args))(
            *args, **kwargs
        )

    def lower(self, *args: PyTree) -> Callable[[], Callable[..., T]]:
        """Traced for such arguments. Calling the result, in any thread, compiles it."""
        if not _stores:
            return self._on_its_own(args).lower(*args).compile
        leaves, tree = jax.tree.flatten(args)
        outline = [jax.typeof(x) if eqx.is_array(x) else x for x in leaves]
        others = [None if eqx.is_array(x) else x for x in leaves]

        def flat(arrays: list[Any]) -> T:
            given = (x if x is not None else y for x, y in zip(arrays, others, strict=True))
            return self._underived(*jax.tree.unflatten(tree, given))  # pyright: ignore[reportCallIssue]

        def arrays_of(args: PyTree) -> list[Any]:
            return [x if eqx.is_array(x) else None for x in jax.tree.leaves(args)]

        compiled = stored(
            (
                self.function.__qualname__,
                str(self._options(args)),
                jax.tree.unflatten(tree, outline),
            ),
            lambda: jax.jit(flat).lower(arrays_of(args)).compile(self._options(args)),
        )
        return lambda: lambda *args: compiled(arrays_of(args))

    def _on_its_own(self, args: tuple[PyTree, ...]) -> Any:
        if (brief := _is_brief(args)) not in self._compiled:
            options = self._options(args)
            self._compiled[brief] = eqx.filter_jit(self._underived, compiler_options=options)  # pyright: ignore
        return self._compiled[brief]

    def _options(self, args: tuple[PyTree, ...]) -> dict[str, Any]:
        return self.options() if self.options else quick_options(_is_brief(args))


def _is_brief(args: tuple[PyTree, ...]) -> bool:
    """For the arguments `(method, problem, ...)`: whether that method says so of that problem."""
    return len(args) > 1 and hasattr(args[0], "is_brief") and args[0].is_brief(args[1])


@cache
def quick_options(brief: bool = False) -> dict[str, Any]:
    return _usable(QUICK_CPU_OPTIONS | BRIEF_CPU_OPTIONS if brief else QUICK_CPU_OPTIONS)


@cache
def tile_options() -> dict[str, Any]:
    return _usable(TILE_CPU_OPTIONS)


def _usable(wanted: dict[str, Any]) -> dict[str, Any]:
    """Those that the user has set stay as they are. So do all, if this XLA does not know one."""
    wanted = wanted if jax.default_backend() == "cpu" else {}
    options = {k: v for k, v in wanted.items() if k not in os.environ.get("XLA_FLAGS", "")}
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
