"""Build and call the baseline in `laub_loomis.c`, with a thread for each core."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import diffrax
import numpy as np

COMPILER = shutil.which(os.environ.get("CC", "cc"))
_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])
_LANES = 8


@cache
def _advance():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("laub_loomis.c"), f"{folder}/baseline.so"
        options = "-O3 -march=native -ffp-contract=fast -shared -fPIC".split()
        subprocess.run([COMPILER, *options, source, "-o", library], check=True)
        advance = ctypes.CDLL(library).advance
    array = np.ctypeslib.ndpointer(float, flags="C")
    advance.argtypes = array, array, ctypes.c_size_t, array, ctypes.c_double, ctypes.c_int
    return advance


def laub_loomis(boxes, t1, steps):
    """The lower and the upper bounds after so many steps of Tsit5."""
    advance, cores = _advance(), os.cpu_count()
    lower, upper = (np.array(bound, float) for bound in (boxes.lower, boxes.upper))
    assert len(lower) % _LANES == 0
    edges = _LANES * np.linspace(0, len(lower) // _LANES, cores + 1).astype(int)

    def part(start, stop):
        advance(lower[start:stop], upper[start:stop], stop - start, _WEIGHTS, t1 / steps, steps)

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(part, edges[:-1], edges[1:]))
    return lower, upper
