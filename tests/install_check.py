"""Install the package as a stranger would, and try it. `make install-check` runs this.

A wheel of the work tree, and then the last commit through `git+file`, each go into a new
environment outside the checkout, made by the Python that runs this file. It needs the network.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TYPED = "import importlib.resources as r; assert (r.files('tira_jax') / 'py.typed').is_file()"
TRAFFIC_UPPER = 247.548


def run(folder, *command, status=0):
    """What a command prints. It runs in `folder`, and cannot see the checkout."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "JAX_"))}
    variables["TIRA_JAX_CACHE"] = str(folder / "cache")
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(f"{command} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def expect(text, output):
    if text not in output:
        sys.exit(f"Expected '{text}' in:\n{output}")


def expect_traffic_box(output):
    expect("VALIDATED", output)
    upper = float(output.partition("x[0]")[2].split()[1])
    if not TRAFFIC_UPPER <= upper <= 1.0001 * TRAFFIC_UPPER:
        sys.exit(f"Expected x[0] to end just above {TRAFFIC_UPPER} in:\n{output}")


def check(folder, source):
    run(folder, sys.executable, "-m", "venv", "venv")
    python, command = folder / "venv/bin/python", folder / "venv/bin/tira-jax"
    install = (python, "-m", "pip", "install")
    run(folder, *install, source(folder, python))
    run(folder, python, "-c", TYPED)
    print(" ", run(folder, python, "-c", "import jax; print('JAX', jax.__version__)"), end="")

    for label, words, judge in [
        ("--help", "--help", lambda output: expect("reach", output)),
        ("reach, first run", "reach traffic", expect_traffic_box),
        ("reach, second run", "reach traffic", expect_traffic_box),
    ]:
        start, before = time.perf_counter(), sum(os.times()[2:4])
        output = run(folder, command, *words.split())
        wall, used = time.perf_counter() - start, sum(os.times()[2:4]) - before
        judge(output)
        print(f"  {label:<18}{wall:6.2f} s, {used:6.2f} s of CPU", flush=True)

    drawing = run(folder, command, "reach", "traffic", "--plot", "a.png", status=2)
    expect("pip install matplotlib", drawing)
    loading = run(folder, python, "-c", "import tira_jax; tira_jax.load_onnx('a.onnx')", status=1)
    expect("pip install onnx", loading)

    run(folder, *install, "tira-jax[onnx,plot]")  # Adds the extras to what is installed.
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    expect("guarantee", run(folder, python, "-c", example))
    if not list(folder.glob("*.png")):
        sys.exit("The README's example drew no picture.")
    print("  missing extras are named, and the README's example runs", flush=True)


def wheel(folder, python):
    run(folder, python, "-m", "pip", "wheel", "--no-deps", ROOT)
    return next(folder.glob("*.whl"))


def git(folder, python):
    return f"git+{ROOT.as_uri()}"


if __name__ == "__main__":
    for source in (wheel, git):
        print(f"{source.__name__}, on Python {sys.version.split()[0]}", flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            check(Path(temporary), source)
