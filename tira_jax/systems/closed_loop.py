"""`ClosedLoop`."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ..checks import Numbers, accepts
from ..interval import Interval
from .switched import AbstractSwitchedSystem
from .system import AbstractSystem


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

    controller: Callable[..., PyTree] = eqx.field(kw_only=True)

    def __init__(
        self,
        f: Callable[..., PyTree] | AbstractSystem,
        controller: Callable[..., PyTree],
        *,
        period: ArrayLike | None = None,
        times: Numbers | None = None,
        constant_input: bool = False,
        domain: PyTree[Interval] | None = None,
    ) -> None:
        if not callable(controller) or not (accepts(controller, 1) or accepts(controller, 2)):
            raise TypeError(
                f"controller must be a function controller(x), but it is {controller!r}. "
                "For an ONNX file, pass tira_jax.load_onnx(path)."
            )
        self._adopt(f, period, times, {"constant_input": constant_input, "domain": domain})
        self.controller = controller
