"""The families, and the random structures drawn from them.

A structure is the text of some dynamics with their coefficients left open. Its systems differ
only in numbers, so they share one compilation.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from . import terms
from .terms import Writer

_SMOOTH = terms.POLYNOMIAL + terms.TRIGONOMETRIC + terms.ELEMENTARY + terms.RATIONAL
_CONTINUOUS = _SMOOTH + terms.KINKED
FAMILIES = {
    "polynomial": terms.POLYNOMIAL,
    "trigonometric": terms.TRIGONOMETRIC + terms.ELEMENTARY[:7],
    "rational": terms.RATIONAL,
    "kinked": terms.KINKED,
    "discontinuous": terms.DISCONTINUOUS,
    "time-varying": terms.TIME_VARYING,
    "stiff": _SMOOTH,
    "badly-scaled": _CONTINUOUS,
    "discrete": _CONTINUOUS + 2 * terms.DISCONTINUOUS + terms.TIME_VARYING[:3],
    "large": _CONTINUOUS,
    "neural": _SMOOTH,
    "feedback": _CONTINUOUS,
    "sample-and-hold": _CONTINUOUS + terms.TIME_VARYING[:3],
    "impulsive": _CONTINUOUS + terms.TIME_VARYING[:3],
    "switched-map": _CONTINUOUS + terms.DISCONTINUOUS + terms.TIME_VARYING[:3],
}
"""The templates of each family's nonlinear terms."""
_TERMS = {"neural": 0, "feedback": 2, "sample-and-hold": 2, "impulsive": 2, "switched-map": 2}
"""Where there is more to compile, there are fewer than four terms."""
_HIDDEN_LAYERS = ((3,), (5,), (2, 3), (3, 2), (20, 20))
"""The library lowers a narrow network to scalars, and keeps the arrays of a wide one whole."""


@dataclass
class Structure:
    """Each of `rate`, `control` and `jump` is a list of statements that leave a vector in `y`."""

    seed: int
    family: str
    index: int
    n: int
    m: int
    discrete: bool
    constant_input: bool
    dtype: str
    halved: bool
    """Whether the library gets the initial box as a batch of its two halves."""
    rate: list[str] = field(default_factory=list)
    control: list[str] = field(default_factory=list)
    jump: list[str] = field(default_factory=list)
    timing: str | None = None
    """How the instants of a held control or a jump are given: as `period`, or as `times`."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """Of the coefficients, by name."""

    @property
    def name(self) -> str:
        return f"{self.family}/{self.index}"

    @property
    def has_network(self) -> bool:
        return "W0" in self.shapes

    @property
    def turn(self) -> int:
        """A count by which structures take turns at the variants of a method."""
        return self.seed + self.index + list(FAMILIES).index(self.family)

    @property
    def slots(self) -> int:
        """The equal parts of the horizon. Outputs, events and input switches lie between them."""
        return 8 if self.discrete else 24

    @property
    def pieces(self) -> int:
        """The constant pieces of a simulated input."""
        return 1 if self.constant_input else 8

    def __str__(self) -> str:
        lines = [
            f"{self.name}: {'discrete' if self.discrete else 'continuous'} time, {self.dtype}, "
            f"{'constant' if self.constant_input else 'varying'} input"
            + (", box given as two halves" if self.halved else "")
            + (f", events by {self.timing}" if self.timing else "")
        ]
        for part in ("rate", "control", "jump"):
            if statements := getattr(self, part):
                lines += [f"{part}:", *(f"    {statement}" for statement in statements)]
        return "\n".join(lines)


def generator(seed: int, *labels: object) -> np.random.Generator:
    """Random numbers that depend on nothing else, so that one system can be drawn alone."""
    return np.random.default_rng([seed, zlib.crc32(repr(labels).encode())])


def draw_structure(seed: int, family: str, index: int) -> Structure:
    rng, turn = generator(seed, family, index), seed + index
    held = family == "sample-and-hold" or (family == "switched-map" and turn // 2 % 2 == turn % 2)
    jumps = family in ("impulsive", "switched-map") and not held
    s = Structure(
        seed,
        family,
        index,
        n=36 if family == "large" else int(rng.choice([1, 2, 3], p=[0.1, 0.6, 0.3])),
        m=int(rng.choice([0, 1, 2], p=[0.1, 0.75, 0.15])),
        discrete=family in ("discrete", "switched-map"),
        constant_input=turn % 2 == 1,
        dtype="float32" if rng.random() < 0.12 and family != "badly-scaled" else "float64",
        halved=rng.random() < 0.25,
    )
    s.discrete |= family in ("large", "neural", "feedback") and s.turn % 4 == 3
    writer = _ring(s, rng) if family == "large" else _small(s, rng, _TERMS.get(family, 4))
    if family == "neural":
        s.rate += [*_network(s, rng, s.n, terms.ACTIVATIONS), "y = y + h"]
    if family == "feedback" or held:
        s.shapes["G"] = (s.n, controls := int(rng.choice([1, 1, 2])))
        s.rate.append(f"y = y + dot(G, {rng.choice(['u', 'u', 'sin(u)', 'u * cos(x[0])'])})")
        output = rng.choice(["h", "h", "clip(h, -1, 1)", "2 * tanh(h)"])
        s.control = [*_network(s, rng, controls, terms.ACTIVATIONS[:3]), f"y = {output}"]
    if jumps:
        s.shapes["J"] = (s.n, s.n)
        kicks = writer.terms(_CONTINUOUS + terms.DISCONTINUOUS + terms.TIME_VARYING[:3])
        s.jump = [f"y = dot(J, x) + stack([{', '.join(next(kicks) for _ in range(s.n))}])"]
    if held or jumps:
        s.timing = ("period", "times")[s.turn % 2]
    if family == "badly-scaled":
        s.shapes |= {"origin": (s.n,), "unit": (s.n,), "input_unit": (s.m,), "pace": ()}
        s.rate = ["x, p = (x - origin) / unit, p / input_unit", *s.rate, "y = pace * unit * y"]
    s.shapes |= {"c": (writer.gains,), "d": (writer.numbers,)}
    return s


def _small(s: Structure, rng: np.random.Generator, count: int) -> Writer:
    """A linear part, and so many terms shared between the states."""
    states, inputs = ([f"{v}[{k}]" for k in range(size)] for v, size in (("x", s.n), ("p", s.m)))
    writer = Writer(rng, 3 * states + inputs)
    source = writer.terms(FAMILIES[s.family])
    parts = [[next(source) for _ in range(i, count, s.n)] for i in range(s.n)]
    s.shapes |= {"A": (s.n, s.n), "B": (s.n, s.m)}
    s.rate = ["y = dot(A, x)" + " + dot(B, p)" * (s.m > 0)]
    if count:
        rows = (" + ".join(part) or f"0 * x[{i}]" for i, part in enumerate(parts))
        s.rate.append(f"y = y + stack([{', '.join(rows)}])")
    return writer


def _ring(s: Structure, rng: np.random.Generator) -> Writer:
    """Whole arrays: neighbours on a ring, and perhaps a hub or a mean field."""
    shared = str(rng.choice(["x", "x[0]", "mean(x)"]))
    writer = Writer(rng, ["x", "roll(x, 1)", "roll(x, -2)", shared])
    source = writer.terms(FAMILIES[s.family])
    s.shapes |= {"own": (s.n,), "next": (s.n,), "B": (s.n, s.m)}
    s.rate = [
        "y = own * x + next * roll(x, 1)" + " + dot(B, p)" * (s.m > 0),
        f"y = y + {next(source)} + {next(source)}",
    ]
    return writer


def _network(s: Structure, rng: np.random.Generator, outputs: int, kinds: tuple[str, ...]) -> list:
    sizes = [s.n, *_HIDDEN_LAYERS[rng.integers(len(_HIDDEN_LAYERS))], outputs]
    for k, (before, after) in enumerate(pairwise(sizes)):
        s.shapes |= {f"W{k}": (after, before), f"b{k}": (after,)}
    return terms.network(rng, sizes, kinds)
