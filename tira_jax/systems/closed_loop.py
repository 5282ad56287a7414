"""`ClosedLoop`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.graph import Program
from ..arithmetic.interval import Interval
from ..arithmetic.tracing import trace
from .calls import accepts, as_state
from .switched import AbstractSwitchedSystem, Parts


class ClosedLoop(AbstractSwitchedSystem):
    """The plant `f(t, x, p, u, *args)` under the control `u = controller(x)`.

    With neither `period` nor `times`, the feedback acts at every instant. With one, the
    controller reads the state at `t0` and at each later sample, and its output is held in
    between. No solver step crosses a sample.

    Args:
        f: the plant: a function, for continuous time, or a `ContinuousSystem` or
            `DiscreteSystem` of such a function.
        controller: a JAX function or callable pytree, such as an Equinox network or the
            result of `load_onnx`. `f` gets its output in the shape that it has. If it needs
            two arguments, it is called as `controller(t, x)`.
        period: sample at `t0`, `t0 + period`, `t0 + 2 period` and so on.
        times: or sample at `t0` and at these increasing times.
        constant_input: as for `ContinuousSystem`.
        domain: as for `ContinuousSystem`.
    """

    controller: Callable[..., Any] = eqx.field(kw_only=True)

    def __init__(
        self,
        f: Any,
        controller: Callable[..., Any],
        *,
        period: Any = None,
        times: Any = None,
        constant_input: bool = False,
        domain: Interval | None = None,
    ) -> None:
        if not callable(controller) or not (accepts(controller, 1) or accepts(controller, 2)):
            raise TypeError(
                f"controller must be a function controller(x), but it is {controller!r}. "
                "For an ONNX file, pass tira_jax.load_onnx(path)."
            )
        self._adopt(f, period, times, {"constant_input": constant_input, "domain": domain})
        self.controller = controller

    @property
    def dynamics(self) -> Callable[..., Any]:
        return _Feedback(self.f, self.controller)

    def parts(self, x: jax.ShapeDtypeStruct, t: jax.ShapeDtypeStruct) -> Parts:
        """The control joins the state: it stands still between samples, and jumps at them."""
        u = self._output(t, x)
        hold = _Hold(self.f, x.size, u, self.discrete)
        return Parts(hold, _Sample(self.controller, x.size), u.size)

    def open_loop(self, t: Any, x: Any, p: Any, args: tuple[Any, ...]) -> Program:
        """The plant alone, from the shapes of its arguments. Its inputs start `t, x, p, u`."""
        return trace(_open_loop, (t, x, p, self._output(t, x), args), self.f).program

    def _output(self, t: Any, x: Any) -> jax.ShapeDtypeStruct:
        u = trace(_control, (t, x), self.controller).outputs
        return jax.ShapeDtypeStruct(u.shape, u.dtype)


def _control(data: tuple[Any, Any], controller: Any) -> Array:
    t, x = data
    output = controller(x) if accepts(controller, 1) else controller(t, x)
    try:
        u = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        raise TypeError(f"controller must return one array, not {output!r}.") from error
    if jnp.iscomplexobj(u):
        raise TypeError("controller must return real numbers.")
    return u.astype(x.dtype) if jnp.issubdtype(u.dtype, jnp.floating) else u


def _plant(f: Any, t: Any, x: Array, p: Array, u: Array, args: tuple[Any, ...]) -> Array:
    if not accepts(f, 4 + len(args)):
        raise TypeError(
            f"f must have the signature f(t, x, p, u{', *args' if args else ''}) in a ClosedLoop, "
            "where u is the control, even if it does not use them all."
        )
    try:
        output = f(t, x, p, u, *args)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"f was given the control u with the controller's shape, {u.shape}.")
        raise
    return as_state(output, x, "f")


def _open_loop(data: tuple[Any, ...], f: Any) -> Array:
    return _plant(f, *data)


class _Feedback(eqx.Module):
    f: Callable[..., Any]
    controller: Callable[..., Any]

    def __call__(self, t: Any, x: Array, p: Array, *args: Any) -> Array:
        return _plant(self.f, t, x, p, _control((t, x), self.controller), args)


class _Hold(eqx.Module):
    f: Callable[..., Any]
    n: int = eqx.field(static=True)
    control: jax.ShapeDtypeStruct = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def __call__(self, t: Any, z: Array, p: Array, *args: Any) -> Array:
        x, held = z[: self.n], z[self.n :]
        u = held if jnp.issubdtype(self.control.dtype, jnp.floating) else jnp.round(held)
        u = u.astype(self.control.dtype).reshape(self.control.shape)
        rest = held if self.discrete else jnp.zeros_like(held)
        return jnp.concatenate([_plant(self.f, t, x, p, u, args), rest])


class _Sample(eqx.Module):
    controller: Callable[..., Any]
    n: int = eqx.field(static=True)

    def __call__(self, t: Any, z: Array, *_: Any) -> Array:
        x = z[: self.n]
        return jnp.concatenate([x, _control((t, x), self.controller).astype(z.dtype).ravel()])
