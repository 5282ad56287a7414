"""A feed-forward network as an Equinox module, in which every value is a vector."""

from __future__ import annotations

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..interval import Interval, float_dtype


def _standardize(x: Array, epsilon: Array) -> Array:
    centred = x - x.mean()
    return centred / jnp.sqrt(jnp.square(centred).mean() + epsilon)


def _elu(x: Array, alpha: Array) -> Array:
    # Without a branch, so that it is seen to be continuous.
    return jnp.maximum(x, 0) + alpha * jnp.expm1(jnp.minimum(x, 0))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "abs": jnp.abs,
    "add": jnp.add,
    "atan": jnp.arctan,
    "constant": lambda _, value: jnp.asarray(value),
    "cos": jnp.cos,
    "div": jnp.divide,
    "elu": _elu,
    "erf": jax.lax.erf,
    "exp": jnp.exp,
    "gelu": lambda x: jax.nn.gelu(x, approximate=False),
    "gelu_tanh": lambda x: jax.nn.gelu(x, approximate=True),
    "greater": jnp.greater,
    "greaterorequal": jnp.greater_equal,
    "less": jnp.less,
    "lessorequal": jnp.less_equal,
    "log": jnp.log,
    "logsoftmax": jax.nn.log_softmax,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "mul": jnp.multiply,
    "neg": jnp.negative,
    "pow": jnp.power,
    "power": lambda x, exponent: x ** int(exponent),
    "reciprocal": jnp.reciprocal,
    "relu": lambda x: jnp.maximum(x, 0),
    "sigmoid": jax.nn.sigmoid,
    "sign": jnp.sign,
    "sin": jnp.sin,
    "softmax": jax.nn.softmax,
    "softplus": jax.nn.softplus,
    "softsign": jax.nn.soft_sign,
    "sqrt": jnp.sqrt,
    "standardize": _standardize,
    "sub": jnp.subtract,
    "tan": jnp.tan,
    "tanh": jnp.tanh,
    "where": jnp.where,
}


class Dense(eqx.Module):
    """`weight @ x + bias`."""

    weight: Float[Array, "m n"]
    bias: Float[Array, " m"] | None

    def __call__(self, x: Array) -> Array:
        y = jnp.matmul(jnp.asarray(self.weight, x.dtype), x, precision="highest")
        return y if self.bias is None else y + jnp.asarray(self.bias, x.dtype)


class Scale(eqx.Module):
    """`weight * x + bias`, entry by entry."""

    weight: Float[Array, " n"]
    bias: Float[Array, " n"] | None

    def __call__(self, x: Array) -> Array:
        y = jnp.asarray(self.weight, x.dtype) * x
        return y if self.bias is None else y + jnp.asarray(self.bias, x.dtype)


class Apply(eqx.Module):
    """One of `FUNCTIONS`. An operand is a constant, or `None` for the next input.

    The constants are static, so that training leaves units and actuator limits as they are.
    """

    name: str = eqx.field(static=True)
    operands: tuple[float | tuple[float, ...] | None, ...] = eqx.field(static=True)

    def __call__(self, *inputs: Array) -> Array:
        dtype, rest = float_dtype(*(x.dtype for x in inputs)), iter(inputs)
        operands = [next(rest) if c is None else np.asarray(c, dtype) for c in self.operands]
        return FUNCTIONS[self.name](*operands)


class Take(eqx.Module):
    """Some entries of the inputs, laid end to end."""

    indices: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, *inputs: Array) -> Array:
        x = jnp.concatenate(inputs)
        start, stop = self.indices[0], self.indices[0] + len(self.indices)
        is_run = self.indices == tuple(range(start, stop))
        return x[start:stop] if is_run else x[np.array(self.indices)]


Layer = Dense | Scale | Apply | Take


class Network(eqx.Module):
    """A function from a vector of `in_size` entries to one of `out_size`.

    Value 0 is the input, value `k + 1` is what `layers[k]` makes of the values `sources[k]`, and
    the last value is the output.
    """

    layers: tuple[Layer, ...]
    sources: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    inputs: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """The name and the shape of each tensor that the input is made of."""
    out_size: int = eqx.field(static=True)

    @property
    def in_size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.inputs)

    def __call__(self, x: Float[Array, " in_size"]) -> Float[Array, " out_size"]:
        if isinstance(x, Interval):
            raise TypeError("A network takes a point. For a box, call enclose(network)(box).")
        x = jnp.asarray(x)
        if x.shape != (self.in_size,):
            parts = " and ".join(f"'{name}' of shape {shape}" for name, shape in self.inputs)
            raise ValueError(
                f"The network takes a vector of {self.in_size} entries, for {parts}, but got shape "
                f"{x.shape}. For a batch, use jax.vmap."
            )
        values = [x.astype(float_dtype(x.dtype))]
        for layer, sources in zip(self.layers, self.sources, strict=True):
            y = layer(*(values[k] for k in sources))
            # A choice between two constants has no input to take its dtype from.
            values.append(y if y.dtype == bool else y.astype(values[0].dtype))
        return values[-1]
