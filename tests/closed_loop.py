"""Run a controller against an integrator of its own, and count the runs that fail."""

import jax
import jax.numpy as jnp
import numpy as np

PIECES, STEPS = 4, 5
"""The disturbance switches so often in a period, and RK4 takes so many steps between."""


def failures(model, controller, runs, seed=0):
    rng, grid = np.random.default_rng(seed), model.grid
    lower, upper = np.asarray(grid.box.lower), np.asarray(grid.box.upper)
    width, wraps = (upper - lower) / grid.shape, np.isin(range(len(lower)), model.periodic)
    push = np.zeros((2, 0)) if model.p is None else np.array([model.p.lower, model.p.upper])

    @jax.jit
    @jax.vmap
    def period(x, u, disturbances):
        def step(x, p):
            def f(y):
                return jnp.asarray(model.system.f(0.0, y, p, u))

            h = model.period / (PIECES * STEPS)
            a = f(x)
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            return x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c)), None

        return jax.lax.scan(step, x, jnp.repeat(disturbances, STEPS, 0))[0]

    def noise():
        return model.measurement_error * rng.uniform(-1, 1, (runs, len(lower)))

    def holds(mask, x):
        x = np.where(wraps, lower + (x - lower) % (upper - lower), x)
        inside = ((lower <= x) & (x <= upper)).all(1)
        index = np.clip(np.nan_to_num((x - lower) // width), 0, np.array(grid.shape) - 1)
        return inside & np.asarray(mask)[tuple(index.astype(int).T)]

    cells = rng.choice(np.flatnonzero(controller.winning), runs)
    seen = lower + width * (
        np.stack(np.unravel_index(cells, grid.shape), 1) + rng.random((runs, len(lower)))
    )
    x, reaching = seen + noise(), model.target is not None
    deadline = np.asarray(controller.steps).ravel()[cells] if reaching else np.full(runs, 100)
    going, failed, control = np.ones(runs, bool), np.zeros(runs, bool), jax.jit(lambda c, x: c(x))
    for count in range(int(deadline.max()) + 1):
        if reaching:
            failed |= going & (model.avoid is not None and holds(model.avoid, seen))
            going &= ~holds(model.target, seen)
            failed |= going & (count >= deadline)
        else:
            failed |= ~holds(model.safe, seen)
        # Half of the disturbances are at their bounds.
        share = np.clip(rng.uniform(-0.5, 1.5, (runs, PIECES, push.shape[1])), 0, 1)
        x = np.asarray(period(x, control(controller, seen), push[0] + share * (push[1] - push[0])))
        seen = x + noise()
    return int(failed.sum())
