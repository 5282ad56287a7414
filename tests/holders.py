"""Ways for a function to get at a number that the user changes between two calls.

Each returns `(scale, put)`: `scale(x)` is `k * x`, and `put(k)` changes `k`.
"""

import argparse
import collections
import contextvars
import dataclasses
import functools
import os
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse
from jax import lax

K = 0.0


def put_global(k):
    global K
    K = k


def times_k(x):
    return K * x


class Module(eqx.Module):
    def __call__(self, x):
        return K * x


class Methods:
    @property
    def gain(self):
        return K

    @staticmethod
    def scale(x):
        return K * x


@dataclasses.dataclass(slots=True)
class Slots:
    k: float = 0.0


def attribute(holder):
    return lambda x: holder.k * x, lambda k: setattr(holder, "k", k)


def item(holder, index):
    return lambda x: holder[index] * x, lambda k: holder.__setitem__(index, k)


def package():
    outer = types.ModuleType("package")
    outer.config = types.ModuleType("package.config")
    return lambda x: outer.config.k * x, lambda k: setattr(outer.config, "k", k)


def state_space():
    system = scipy.signal.StateSpace([[1.0]], [[0.0]], [[1.0]], [[0.0]])
    return lambda x: system.A[0, 0] * x, lambda k: system.A.fill(k)


def far_away():
    crowd = [types.SimpleNamespace(k=0.0) for _ in range(12_000)]
    return lambda x: crowd[6000].k * x, lambda k: setattr(crowd[6000], "k", k)


def context_variable():
    variable = contextvars.ContextVar("k")
    return lambda x: variable.get() * x, variable.set


def environment():
    name = "TIRA_JAX_TEST_GAIN"
    return lambda x: float(os.environ[name]) * x, lambda k: os.environ.update({name: repr(k)})


def array(shape, wrap=lambda f: f):
    """The whole array is a constant of the trace, and is changed in place."""
    k = np.zeros(shape)
    return wrap(lambda x: (k * x).reshape(-1)[-1:]), k.fill


def last_entry():
    """Of an array so large that only a sample of it goes into a hash."""
    k = np.zeros(100_001)
    return lambda x: jnp.asarray(k)[-2] * x, lambda value: k.__setitem__(-2, value)


def of_global(function):
    return lambda: (function, put_global)


def scan_body(x, _):
    return K * x, None


def loop_body(carry):
    return carry[0] + 1, K * carry[1]


def only_k(_):
    return np.float64(K)


with_own_slope = jax.custom_jvp(times_k)
with_own_slope.defjvps(lambda dx, _, x: K * dx)

IN_PYTHON = {
    "global": of_global(times_k),
    "Equinox module": of_global(Module()),
    "property": of_global(lambda x: Methods().gain * x),
    "static method": of_global(Methods.scale),
    "Partial": of_global(jax.tree_util.Partial(times_k)),
    "partial": of_global(functools.partial(times_k)),
    "slots": lambda: attribute(Slots()),
    "Namespace": lambda: attribute(argparse.Namespace()),
    "class": lambda: attribute(type("Settings", (), {})),
    "dict": lambda: item({}, "k"),
    "deque": lambda: item(collections.deque([0.0]), 0),
    "sparse matrix": lambda: item(scipy.sparse.csr_array([[1.0]]), (0, 0)),
    "StateSpace": state_space,
    "package": package,
    "far away": far_away,
    "context variable": context_variable,
    "environment": environment,
}
IN_JAX = {
    "array": lambda: array(1),
    "array of no axes": lambda: array(()),
    "array under jit": lambda: array(1, jax.jit),
    "last entry": last_entry,
    "grad": of_global(jax.grad(lambda x: (K * x**2 / 2).sum())),
    "jit": of_global(jax.jit(times_k)),
    "inlined jit": of_global(jax.jit(times_k, inline=True)),
    "filter_jit": of_global(eqx.filter_jit(Module())),
    "vmap of jit": of_global(jax.vmap(jax.jit(times_k))),
    "checkpoint": of_global(jax.checkpoint(times_k)),
    "custom_jvp": of_global(with_own_slope),
    "scan": of_global(lambda x: lax.scan(scan_body, x, length=1)[0]),
    "while": of_global(lambda x: lax.while_loop(lambda c: c[0] < 1, loop_body, (0, x))[1]),
    "cond": of_global(lambda x: lax.cond(x[0] > -9, times_k, jnp.sin, x)),
    "piecewise": of_global(lambda x: x * jnp.piecewise(x, [x > -9], [only_k])),
}
HOLDERS = IN_PYTHON | IN_JAX
