"""Run the benchmarks named on the command line, or all of them."""

import argparse
import os
import platform

import jax

from . import (
    batches,
    controllers,
    default,
    gradients,
    hybrid,
    linear,
    loops,
    paper,
    partitions,
    paving,
    peer,
    precision,
    scale,
    sweeps,
    synthesis,
    textbook,
    tightness,
)

BENCHMARKS = {
    "batches": batches.run,
    "partitions": partitions.run,
    "gradients": gradients.run,
    "loops": loops.run,
    "paper": paper.run,
    "scale": scale.run,
    "sweep": sweeps.run,
    "default": default.run,
    "linear": linear.run,
    "hybrid": hybrid.run,
    "textbook": textbook.run,
    "tightness": tightness.run,
    "synthesis": synthesis.run,
    "controllers": controllers.run,
    "paving": paving.run,
    "float32": precision.run,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--controllers", metavar="FOLDER", help="ARCH-COMP's ONNX networks")
    parser.add_argument("--linear", metavar="FOLDER", help="ARCH-COMP's building.npz and iss.npz")
    options = parser.parse_args()
    names = options.names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print(f"JAX {jax.__version__}, float64, {os.cpu_count()} cores, {platform.machine()}")
    if not peer.HAS_IMMRAX:
        print(peer.MISSING)
    for name in names:
        BENCHMARKS[name](*[getattr(options, name)] if name in ("controllers", "linear") else [])


if __name__ == "__main__":
    main()
