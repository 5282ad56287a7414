"""A `while_loop` that differentiates in both modes, in memory logarithmic in its rounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..compiling import may_differentiate
from .adjoints import Arrays, is_float, perturbed, picked, replaced, tangent_of, with_derivative
from .isolation import cleared, hoisted

T = TypeVar("T")
_MOST_ROUNDS = 2**31 - 1
_BASE = 16
"""A larger base stores more checkpoints and repeats fewer rounds."""


def bounded_loop(
    going: Callable[[T], ArrayLike],
    body: Callable[[T], T],
    state: T,
    most: int,
    *,
    keep: bool = True,
) -> T:
    """A `while_loop` of at most `most` rounds that differentiates in both modes.

    Each round is `isolated`. For reverse mode it keeps 15 states for each factor of 16 in
    `most`. Without `keep`, it stores only the first state, and runs again in the backward pass.
    """
    if not may_differentiate():
        return _counted_loop(going, body, state, most)
    leaves, tree = jax.tree.flatten(state)
    leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]
    test, tested = hoisted(lambda xs: going(jax.tree.unflatten(tree, xs)), leaves)
    step, used = hoisted(lambda xs: tree.flatten_up_to(body(jax.tree.unflatten(tree, xs))), leaves)
    split = len(tested)
    loop = _Loop(
        lambda fixed, xs: test(fixed[:split], xs),
        lambda fixed, xs: step(fixed[split:], xs),
        split + len(used),
        min(most, _MOST_ROUNDS),
        keep,
    )
    run = with_derivative(loop.run, loop.derivative)
    return jax.tree.unflatten(tree, run([*tested, *used, *leaves]))


def _counted_loop(
    going: Callable[[T], ArrayLike], body: Callable[[T], T], state: T, most: int
) -> T:
    return lax.while_loop(
        lambda carry: (carry[0] < min(most, _MOST_ROUNDS)) & going(carry[1]),
        lambda carry: (carry[0] + 1, body(carry[1])),
        (jnp.int32(0), state),
    )[1]


class _Checkpoints(NamedTuple):
    """Earlier states, from which reverse mode recomputes the others.

    Write a round's number in `_BASE`: its last digit that is not 0 picks its slot. In base 10,
    round 234 would find 100, 200, 210, 220, 230 and 231 to 233 stored. Going back through all
    the rounds then repeats each at most once for each digit but the last.
    """

    rounds: Array
    states: Arrays

    @staticmethod
    def starting(state: Arrays, most: int) -> _Checkpoints:
        slots = 1 + sum(min(_BASE - 1, (most - 1) // unit) for unit in _units(most))
        copies = [jnp.broadcast_to(x, (slots, *x.shape)) for x in state]
        return _Checkpoints(jnp.zeros(slots, jnp.int32), copies)

    def including(self, count: Array, state: Arrays, most: int) -> _Checkpoints:
        slot = jnp.zeros_like(count)
        for place, unit in reversed(list(enumerate(_units(most)))):
            digit = count // unit % _BASE
            slot = jnp.where(digit > 0, place * (_BASE - 1) + digit, slot)
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0),
            self,
            _Checkpoints(count, state),
        )

    def latest(self, count: Array) -> tuple[Array, Arrays]:
        """The last round up to `count` that is kept, and the state before it."""
        slot = jnp.argmax(jnp.where(self.rounds <= count, self.rounds, -1))
        return tuple(
            jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, slot, 0, False), self)
        )


def _units(most: int) -> list[int]:
    return [_BASE**k for k in range(most.bit_length()) if _BASE**k < most]


@dataclass(frozen=True)
class _Loop:
    """A loop over flat arrays: first `fixed` values that it closes over, and then the state.

    Its derivatives are bounded loops again, so they have derivatives in turn.
    """

    going: Callable[[Arrays, Arrays], ArrayLike]
    body: Callable[[Arrays, Arrays], Arrays]
    fixed: int
    most: int
    keep: bool

    def run(self, inputs: Arrays) -> Arrays:
        fixed, state = inputs[: self.fixed], list(inputs[self.fixed :])
        return _counted_loop(
            partial(self.going, fixed), partial(self.body, fixed), state, self.most
        )

    def derivative(self, inputs: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        count, last, kept = self._record(inputs)
        residuals, tree = jax.tree.flatten((inputs, count, kept))
        moving = perturbed(tangents)

        def forward(residuals: Arrays, vector: Arrays) -> Arrays:
            return self._forward(jax.tree.unflatten(tree, residuals)[0], moving, vector)

        def backward(residuals: Arrays, vector: Arrays) -> Arrays:
            inputs, count, kept = jax.tree.unflatten(tree, residuals)
            return self._reverse(inputs, count, kept, moving, vector)

        return last, tangent_of(last, forward, backward, residuals, picked(tangents, moving))

    def _advance(self, fixed: Arrays, state: Arrays) -> Arrays:
        """Under `vmap` all members count rounds together, and those that have ended wait."""
        return _either(self.going(fixed, state), self.body(fixed, state), state)

    def _record(self, inputs: Arrays) -> tuple[Array, Arrays, _Checkpoints | None]:
        """The number of rounds, the last state, and the checkpoints."""
        fixed, first = inputs[: self.fixed], list(inputs[self.fixed :])

        def round_(carry: PyTree) -> PyTree:
            count, state, kept = carry
            kept = kept and kept.including(count, state, self.most)
            return count + 1, self._advance(fixed, state), kept

        return bounded_loop(
            lambda carry: eqxi.unvmap_any(self.going(fixed, carry[1])),
            round_,
            (jnp.int32(0), first, _Checkpoints.starting(first, self.most) if self.keep else None),
            self.most,
        )

    def _restore(self, fixed: Arrays, kept: _Checkpoints, goal: Array) -> tuple[Arrays, Any]:
        """The state before a round, and the checkpoints with those passed on the way to it."""
        count, state = kept.latest(goal)
        if self.keep and self.most <= _BASE:
            return state, kept

        def round_(carry: PyTree) -> PyTree:
            count, state = carry[0] + 1, self._advance(fixed, carry[1])
            return count, state, carry[2].including(count, state, self.most)

        return bounded_loop(lambda c: c[0] < goal, round_, (count, state, kept), self.most)[1:]

    def _varying(self, inputs: Arrays, moving: list[int]) -> tuple[list[int], list[int]]:
        """The places of the fixed values that move, and of the state's floats, which all may."""
        own = [k for k in range(self.fixed, len(inputs)) if is_float(inputs[k])]
        return [k for k in moving if k < self.fixed], own

    def _round(self, inputs: Arrays, places: list[int], *values: Array) -> tuple[Arrays, Arrays]:
        """The floats of the next state, and all of it, with other values at some places."""
        inputs = replaced(inputs, places, values)
        state = self.body(inputs[: self.fixed], inputs[self.fixed :])
        return list(filter(is_float, state)), state

    def _forward(self, inputs: Arrays, moving: list[int], vector: Arrays) -> Arrays:
        """The tangents of the last state's floats, from those of the `moving` inputs."""
        fixed, (shared, own) = inputs[: self.fixed], self._varying(inputs, moving)

        def round_(carry: PyTree) -> PyTree:
            now, changes = [*fixed, *carry[0]], [*vector[: len(shared)], *carry[1]]
            body = partial(self._round, now, shared + own)
            _, changes, state = jax.jvp(body, picked(now, shared + own), changes, has_aux=True)
            return state, changes

        given = dict(zip(moving, vector, strict=True))
        start = list(inputs[self.fixed :]), [given.get(k, jnp.zeros_like(inputs[k])) for k in own]
        return bounded_loop(lambda carry: self.going(fixed, carry[0]), round_, start, self.most)[1]

    def _reverse(
        self,
        inputs: Arrays,
        count: Array,
        kept: _Checkpoints | None,
        moving: list[int],
        vector: Arrays,
    ) -> Arrays:
        """The cotangents of the `moving` inputs, from those of the last state's floats."""
        fixed, (shared, own) = inputs[: self.fixed], self._varying(inputs, moving)

        def round_(carry: PyTree) -> PyTree:
            count, kept, totals, vector = carry
            state, kept = self._restore(fixed, kept, count - 1)
            now, active = [*fixed, *state], self.going(fixed, state)
            body = partial(self._round, now, shared + own)
            given = [jnp.where(active, y, 0) for y in vector]
            pull_back = jax.vjp(body, *picked(now, shared + own), has_aux=True)[1]
            found = cleared(given, pull_back(given))
            totals = [total + x for total, x in zip(totals, found, strict=False)]
            return count - 1, kept, totals, _either(active, found[len(shared) :], vector)

        kept = kept or _Checkpoints.starting(inputs[self.fixed :], self.most)
        start = (count, kept, [jnp.zeros_like(inputs[k]) for k in shared], list(vector))
        *_, totals, vector = bounded_loop(lambda carry: carry[0] > 0, round_, start, self.most)
        return picked(replaced(inputs, shared + own, totals + vector), moving)


def _either(condition: ArrayLike, yes: Arrays, no: Arrays) -> list[Array]:
    return [jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True)]
