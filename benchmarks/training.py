"""The two examples that train through `reach`."""

from examples import metering, pendulum

from .report import table
from .timing import fresh


def _proofs():
    rows = []
    for seed in range(3):
        rows.append([seed])
        for batch in (pendulum.partition, pendulum.samples):
            *_, (_, losses, found) = pendulum.train(batch, seed, rounds=8)
            rows[-1].append(f"{found.verdict.name} after {len(losses)}, by {found.margin[0]:.4f}")
    return rows


def run():
    table("pendulum", ["seed", "trained on boxes", "on simulations"], fresh(_proofs))
    rows = (
        (name, *(f"{bound:.1f} / {simulated:.1f}" for bound, simulated in pairs))
        for name, pairs in fresh(metering.main).items()
    )
    table("metering", ["rates", "vehicle-hours", f"longest queue, of {metering.ROOM:g}"], rows)
