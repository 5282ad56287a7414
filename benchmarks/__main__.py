"""Run the benchmarks named on the command line, or all of them, and write their tables."""

import argparse
import importlib
import importlib.util
import sys
import time
import traceback

from . import in_c, report

BENCHMARKS = """nonlinear linear hybrid controllers default textbook tightness paving partitions
batches gradients loops float32 sweep scale paper synthesis training against accuracy""".split()
_MODULES = {"float32": "precision", "sweep": "sweeps"}
_WITH_DATA = {
    "linear": "ARCH-COMP's building.npz and iss.npz",
    "controllers": "ARCH-COMP's ONNX networks",
}


def _lacking(name, options):
    """What some rows of a benchmark need, and do not have."""
    if name in _WITH_DATA and getattr(options, name) is None:
        return f"--{name} FOLDER, with {_WITH_DATA[name]}"
    if name == "batches" and not in_c.COMPILER:
        return "a C compiler"
    peers = dict.fromkeys(("batches", "gradients", "scale", "paper"), "immrax")
    peer = {**peers, "paving": "hj_reachability"}.get(name)
    if peer and importlib.util.find_spec(peer) is None:
        return f"{peer}: pip install '.[benchmark]', which needs libcdd-dev and libgmp-dev"
    return None


def _run(name, options, shared):
    """Whether it ran without an error. Only a whole benchmark is kept."""
    start, whole = time.perf_counter(), False
    if lacking := _lacking(name, options):
        print(f"\nRows of {name} are left out. They need {lacking}.")
    try:
        module = importlib.import_module(f".{_MODULES.get(name, name)}", __package__)
        module.run(*[getattr(options, name)] if name in _WITH_DATA else [])
        whole = True
    except Exception:
        traceback.print_exc()
    report.keep(name, whole and not lacking and shared)
    print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)
    return whole


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    for name, data in _WITH_DATA.items():
        parser.add_argument(f"--{name}", metavar="FOLDER", help=data)
    options, shared = parser.parse_args(), report.setting()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print(shared or "The library has uncommitted changes, so the manual will not be written.")
    failed = [name for name in options.names or BENCHMARKS if not _run(name, options, shared)]
    if missing := report.publish(BENCHMARKS, shared):
        print(f"\nThe manual is written once these have run whole, too: {' '.join(missing)}")
    else:
        print("\nWrote docs/benchmarks.md and the README's figures.")
    return f"Failed: {' '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
