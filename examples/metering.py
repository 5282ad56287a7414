"""Tune the ramp meters of a motorway for its worst rush hour, by gradient through reach boxes.

Run `python -m examples.metering`. A jam on the motorway also blocks the exits behind it, so it
pays to hold some vehicles on the ramps, but each ramp has room for only so many.

More vehicles anywhere never mean fewer elsewhere in this model, so its bounds are attained.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax.measures import margin_inside

# In vehicles and minutes. There are five links, and a ramp joins each but the first.
CAPACITY, SPEED, WAVE, JAM, STAYING = 100, 1.6, 1 / 3, 360, 0.8
OPEN, ROOM = 50.0, 150.0  # The rate of a ramp without a meter, and the longest queue it holds.
LINKS, QUEUES, SPENT = slice(0, 5), slice(5, 9), 9
TIMES = np.linspace(0, 40, 9)


def motorway(t, x, arrivals, rates):
    """A cell transmission model. The last state adds up the vehicle-hours spent in it."""
    demand, supply = jnp.minimum(CAPACITY, SPEED * x[LINKS]), WAVE * (JAM - x[LINKS])
    passed = jnp.minimum(STAYING * demand[:-1], supply[1:])
    released = jnp.minimum(rates, 2 * x[QUEUES])
    inflow = jnp.append(arrivals[0], passed + released)
    outflow = jnp.append(passed / STAYING, demand[-1])
    return jnp.hstack([inflow - outflow, arrivals[1:] - released, x[:SPENT].sum() / 60])


SYSTEM = tira.ContinuousSystem(motorway)
OPTIONS = {"ts": TIMES, "method": tira.Embedding()}


@jax.jit
@jax.grad
def slope(rates, x0, arrivals):
    """The gradient of the most hours that can be spent, with a penalty for a nearly full ramp."""
    coarse = tira.Integrator(steps=80)
    result = tira.reach(SYSTEM, x0, arrivals, args=(rates,), integrator=coarse, **OPTIONS)
    room = margin_inside(result.boxes[:, QUEUES], tira.Interval(-jnp.inf, 0.98 * ROOM))
    return result.box.upper[SPENT] + jax.nn.relu(-room.min())


def tune(x0, arrivals, updates):
    # A meter that holds nobody back has no gradient, so start with all of them too strict.
    rates = 0.8 * arrivals.lower[1:]
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, updates))
    state, update = optimizer.init(rates), jax.jit(optimizer.update)
    for _ in range(updates):
        change, state = update(slope(rates, x0, arrivals), state)
        rates = jnp.clip(rates + change, 0, OPEN)
    return rates


def simulate(rates, x0, arrivals, runs=200):
    """The most hours and the longest queue that SciPy finds, from random corners of the boxes.

    The arrivals jump every five minutes. The first run is the busiest: all at their upper bounds.
    """
    random = np.random.default_rng(0)

    def corners(box):
        high = random.random((runs, len(box))) < np.linspace(1, 0, runs)[:, None]
        return np.where(high, box.upper, box.lower)

    field = jax.jit(jax.vmap(motorway, (None, 0, 0, None)))
    x, queue = corners(x0), 0
    for span in itertools.pairwise(TIMES):
        path = solve_ivp(
            lambda t, y, p: np.ravel(field(float(t), y.reshape(runs, -1), p, rates)),
            span,
            x.ravel(),
            args=(corners(arrivals),),
            rtol=1e-9,
            atol=1e-9,
        ).y.reshape(runs, len(x0), -1)
        x, queue = path[..., -1], max(queue, path[:, QUEUES].max())
    return x[:, SPENT].max(), queue


def main(updates=200):
    x0 = tira.Interval([40] * 5 + [0] * 5, [60] * 5 + [10] * 4 + [0])
    arrivals = tira.Interval([85, 18, 20, 22, 24], [95, 24, 26, 28, 30])
    average = [tira.Interval(box.center, box.center) for box in (x0, arrivals)]
    plans = {
        "no meters": jnp.full(4, OPEN),
        "tuned for the average": tune(*average, updates),
        "tuned for the worst": tune(x0, arrivals, updates),
    }
    print(f"{'':47}{'vehicle-hours':<20}longest queue (room for {ROOM:g})")
    print(f"{'':23}{'rates per minute':<24}" + "bound  simulated    " * 2)
    table = {}
    for name, rates in plans.items():
        # The loss took coarse steps and saw a few instants. This controls its error and sees all.
        highest = tira.tube(SYSTEM, x0, arrivals, args=(rates,), **OPTIONS).box.upper
        hours, queue = highest[SPENT], highest[QUEUES].max()
        most, longest = simulate(rates, x0, arrivals)
        table[name] = np.array([[hours, most], [queue, longest]])
        shown = " ".join(f"{rate:4.1f}" for rate in rates)
        print(f"{name:<23}{shown:<24}{hours:5.1f}{most:11.1f}{queue:9.1f}{longest:11.1f}")
    return table


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
