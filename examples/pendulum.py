"""Train a controller for a disturbed inverted pendulum until `verify` proves it.

One network learns from the reach boxes of a partition. Its twin starts from the same weights and
learns the same loss from simulations alone. Run `python -m examples.pendulum`.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import tira_jax as tira
from tira_jax.measures import margin_inside

jax.config.update("jax_enable_x64", True)

PERIOD, SETTLED, HORIZON = 0.1, 2.0, 2.5
START = tira.Interval([-0.5, -0.5], [0.5, 0.5])
WIND = tira.Interval([-0.4], [0.4])
SAFE = tira.Interval([-0.7, -1.5], [0.7, 1.5])
GOAL = tira.Interval([-0.1, -0.25], [0.1, 0.25])
TIMES = np.arange(1, 26) / 10
CELLS = 6


def pendulum(t, x, p, u):
    """The angle from upright and its rate, under a limited torque and a wind that may vary."""
    return jnp.array([x[1], 4 * jnp.sin(x[0]) - 0.2 * x[1] + 5 * jnp.tanh(u[0]) + p[0]])


def network(seed):
    return eqx.nn.MLP(2, 1, 16, 1, activation=jax.nn.relu, key=jax.random.key(seed))


def loop(controller):
    return tira.ClosedLoop(pendulum, controller, period=PERIOD)


def margin(t, x):
    """Stay safe throughout, and inside the goal once settled. `x` is a point or boxes."""
    return jnp.where(t >= SETTLED, margin_inside(x, GOAL), margin_inside(x, SAFE))


def boxes(controller, x0, p):
    """At each sample, cheaply: one solver step a period."""
    return tira.reach(
        loop(controller),
        x0,
        p,
        ts=TIMES,
        method=tira.Expansion(),
        integrator=tira.Integrator(steps=len(TIMES)),
        throw=False,
    ).boxes


def loss(controller, x0, p):
    """By how much boxes miss the property, with a little room. A point is a box too."""
    margins = margin(TIMES, boxes(controller, x0, p))
    return jnp.log1p(jax.nn.relu(0.04 - jnp.maximum(margins, -100))).mean()


OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.03))


@eqx.filter_jit
def update(controller, state, x0, p):
    value, gradient = eqx.filter_value_and_grad(loss)(controller, x0, p)
    changes, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(controller, changes), state, value


def partition(_):
    """Every cell, under every wind."""
    cells = tira.Grid(START, CELLS).cells()
    return cells, jax.tree.map(lambda bound: jnp.tile(bound, (len(cells), 1)), WIND)


def samples(random):
    """As many random starts as there are cells, each under a random steady wind."""
    x0, p = (random.uniform(b.lower, b.upper, (CELLS**2, len(b))) for b in (START, WIND))
    return tira.Interval(x0, x0), tira.Interval(p, p)


def prove(controller, max_pieces):
    return tira.verify(
        loop(controller),
        START,
        WIND,
        t1=HORIZON,
        margin=margin,
        method=tira.Zonotope(),
        max_pieces=max_pieces,
        progress=False,
    )


def train(batch, seed, rounds, steps=50, max_pieces=200):
    """Yield the controller, its losses so far and a verification, until one is a proof."""
    controller, random, losses = network(seed), np.random.default_rng(seed), []
    state = OPTIMISER.init(eqx.filter(controller, eqx.is_array))
    for _ in range(rounds):
        for _ in range(steps):
            controller, state, value = update(controller, state, *batch(random))
            losses.append(float(value))
        verification = prove(controller, max_pieces)
        yield controller, losses, verification
        if verification.verdict is tira.Verdict.SAFE:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many pairs of networks to train")
    parser.add_argument("--rounds", type=int, default=8, help="the most rounds of 50 steps")
    options = parser.parse_args()
    print(f"{'seed':>4} {'trained on':<12}{'steps':>6}{'loss':>9}  {'verdict':<8}", end="")
    print(f"{'proved margin':>14}{'simulated':>11}{'pieces':>8}")
    for seed in range(options.seeds):
        for name, batch in (("boxes", partition), ("simulations", samples)):
            for _, losses, found in train(batch, seed, options.rounds):
                print(
                    f"{seed:>4} {name:<12}{len(losses):>6}{losses[-1]:>9.5f}  "
                    f"{found.verdict.name:<8}{found.margin[0]:>14.4f}{found.margin[1]:>11.4f}"
                    f"{found.pieces:>8}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
