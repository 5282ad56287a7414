"""One step of any diffrax solver, through `diffeqsolve`, with the estimate of its error."""

# pyright: reportIncompatibleMethodOverride=false
from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...autodiff.isolation import with_finite_tangent


class OneStep(NamedTuple):
    y: Array
    """NaN if the solver failed."""
    error: Array
    state: PyTree
    """The solver's own."""


def one_step(
    solver: diffrax.AbstractSolver,
    rate: Callable[[Array, Array], Array],
    span: tuple[Array, Array],
    y: Array,
    state: PyTree,
    tolerance: float,
) -> OneStep:
    """`tolerance` is that of a root finder which has none of its own."""
    # The derivative of an implicit step solves a linear system, which raises on a NaN. So a box
    # that has failed would stop all the others.
    cleaned = (
        (lambda rate: rate) if isinstance(solver, diffrax.AbstractERK) else with_finite_tangent
    )
    solved: PyTree = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: cleaned(rate(jnp.asarray(t), y))),
        _Sealed(_prepared(solver, tolerance)),
        *span,
        None,
        y,
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=_WholeSpan(),
        adjoint=diffrax.DirectAdjoint(),
        max_steps=1,
        throw=False,
        solver_state=state,
    )
    end = jnp.where(solved.result == diffrax.RESULTS.successful, solved.ys[0], jnp.nan)
    return OneStep(end, solved.controller_state, solved.solver_state)


class _WholeSpan(diffrax.AbstractStepSizeController):
    """Takes the span as one step, and keeps the solver's estimate of its error."""

    def wrap(self, direction: object) -> _WholeSpan:
        return self

    def init(self, terms: object, t0: Array, t1: Array, y0: Array, *_: object) -> PyTree:
        return t1, jnp.zeros_like(y0)

    def adapt_step_size(
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: None, error: PyTree, *_: object
    ) -> PyTree:
        error = jnp.zeros_like(y0) if error is None else error
        return True, t1, t1, False, error, diffrax.RESULTS.successful


class _Sealed(diffrax.AbstractSolver):
    """Hides a solver's class. `diffeqsolve` takes a `HalfSolver` for the solver inside it, and
    then fails to find that one's options on it."""

    solver: diffrax.AbstractSolver
    term_structure = diffrax.AbstractTerm  # pyright: ignore[reportAssignmentType]

    @property
    def interpolation_cls(self) -> Callable[..., object]:
        return self.solver.interpolation_cls

    def init(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.solver.init(*args, **kwargs)

    def step(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.solver.step(*args, **kwargs)

    def func(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.solver.func(*args, **kwargs)


def _prepared(solver: PyTree, tolerance: float) -> diffrax.AbstractSolver:
    """Fill in what `diffeqsolve` would, and pick inner loops that differentiate both ways."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _prepared(solver.solver, tolerance))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        for name, value in {"rtol": tolerance, "atol": tolerance, "norm": _largest}.items():
            current = getattr(solver.root_finder, name)
            if not (callable(current) or isinstance(current, int | float | jax.Array)):
                solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
    return solver


def _largest(tree: PyTree) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
