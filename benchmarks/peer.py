"""immrax's natural embedding on one of our models, with the same solver and steps."""

import importlib.util

import diffrax
import jax
import jax.numpy as jnp

HAS_IMMRAX = importlib.util.find_spec("immrax") is not None


def natural_embedding(model, t1, steps, f=None):
    """A compiled function from a box or a batch to the lower and upper bounds at `t1`."""
    import immrax

    f, n = f or model.system.f, model.x0.shape[-1]

    class System(immrax.System):
        def __init__(self):
            self.evolution, self.xlen = "continuous", n

        def f(self, t, x, p):
            return f(t, x, p, *model.args)

    embedding = immrax.natemb(System())
    bounds = (jnp.zeros(1),) * 2 if model.p is None else (model.p.lower, model.p.upper)
    term = diffrax.ODETerm(lambda t, y, _: embedding.E(t, y, immrax.interval(*bounds)))

    def one(box):
        start = jnp.concatenate([box.lower, box.upper])
        dt = (t1 - model.t0) / steps
        end = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), model.t0, t1, dt, start, max_steps=steps + 1
        ).ys[0]
        return end[:n], end[n:]

    return jax.jit(lambda box: jax.vmap(one)(box) if box.ndim > 1 else one(box))
