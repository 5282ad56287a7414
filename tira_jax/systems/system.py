"""`ContinuousSystem` and `DiscreteSystem`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..interval import Interval, as_interval, is_interval
from ..layout import is_tree


class AbstractSystem(eqx.Module):
    f: Callable[..., Any]
    constant_input: bool = eqx.field(static=True, default=False, kw_only=True)
    domain: PyTree[Interval] | None = eqx.field(default=None, kw_only=True)
    jacobian_bounds: Any = eqx.field(default=None, kw_only=True)
    discrete: ClassVar[bool]

    @property
    def switches(self) -> bool:
        """Whether the state, or a control that is held, jumps at known times."""
        return False


class AbstractPlainSystem(AbstractSystem):
    """One `f` holds at all times."""

    def __check_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function f(t, x, p), but it is {self.f!r}.")
        domain = self.domain
        named = is_tree(domain) and all(map(is_interval, jax.tree.leaves(domain, is_interval)))
        if not (domain is None or named or (isinstance(domain, Interval) and domain.ndim < 2)):
            raise TypeError(
                "domain must be one box: Interval(lower, upper) of two vectors, or for named "
                "states a tree of Intervals."
            )


class AbstractFunctionSystem(AbstractPlainSystem):
    def __post_init__(self) -> None:
        bounds = self.jacobian_bounds
        if bounds is not None and not callable(bounds):
            self.jacobian_bounds = interval_pair(bounds)


def interval_pair(bounds: Any) -> tuple[Interval, Interval | None]:
    """Bounds on a pair of matrices, one for the state and one, or None, for the input."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "The bounds must be a pair of Intervals, (for x, for p), of shapes (n, n) and "
            "(n, m). The second may be None if there is no input."
        )
    for_x, for_p = bounds
    for_p = None if for_p is None else as_interval(for_p, "The bound for p")
    return as_interval(for_x, "The bound for x"), for_p


class ContinuousSystem(AbstractFunctionSystem):
    """The differential equation `x' = f(t, x, p, *args)`.

    Args:
        f: a JAX function, or any callable pytree such as an Equinox module. It gets a
            scalar `t` and vectors `x` and `p`, and returns a vector, or a list, like `x`.
            If `x0` or `p` has names, it gets and returns such trees in place of vectors.
        constant_input: whether `p` is constant in time. Otherwise it may vary within its box.
        domain: a box that you state no trajectory leaves. Results rest on that statement.
        jacobian_bounds: `(Jx, Jp)`, two `Interval`s that hold the Jacobians everywhere, or
            on `domain` if there is one; or a function `(t, x, p)` of boxes that returns
            them. They are computed from `f` if not given.

    Every call traces `f` again, so it sees the present values of all that `f` reads. Code is
    compiled again only if `f` then computes something else. New arrays and floats in `args`, or
    in the fields of an Equinox module, compile nothing, and nor do most new numbers in `f` itself.
    A new Python or NumPy integer does, since it keeps its own arithmetic.
    """

    discrete: ClassVar[bool] = False


class DiscreteSystem(AbstractFunctionSystem):
    """The map `x+ = f(t, x, p, *args)`, at integer times.

    The arguments are those of `ContinuousSystem`.
    """

    discrete: ClassVar[bool] = True
