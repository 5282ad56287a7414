"""The families, and the random structures drawn from them.

A structure is the text of some dynamics with their coefficients left open. Its systems differ
only in numbers, so they share one compilation. It also fixes the dtype, whether inputs may vary,
and whether the box goes in whole or as a batch of two halves. Systems have 1 to 3 states.

Most families are named for their terms. The others:

    stiff           decay rates of up to 500 over the horizon
    badly-scaled    units from 1e-8 to 1e8, time scales from 1e-6 to 1e6, and far origins
    large           36 states on a ring, some with a hub or a mean field
    switched-map    a map with a held control or with jumps
    units           a unit for each state, input and time, up to 2^±40, or 2^±20 in float32
    small-states    beside a state near 1, one that crosses up to 20 decades and feeds a third
    *-features      a zone, spike or bump, from 1/4 of the horizon down to 1/8,192
    creeping        thousands of steps that each move a float32 state by less than its spacing
    equal-steps     `Integrator(steps=...)`, with outputs between the steps
    domain          an invariant box, which the initial one often touches
    given-bounds    true bounds on the slopes, and true contraction matrices and factors
    mutated         `f` reads an attribute that had another value in the call before

The hybrid family is in `automata.py`.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from . import features, scales, statements, terms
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
    "units": _CONTINUOUS + terms.TIME_VARYING[:3],
    "small-states": terms.TRIGONOMETRIC[:7],
    "time-features": (),
    "state-features": (),
    "creeping": terms.TRIGONOMETRIC[:7],
    "equal-steps": terms.POLYNOMIAL + terms.TRIGONOMETRIC + terms.TIME_VARYING[:3],
    "domain": terms.POLYNOMIAL + terms.TRIGONOMETRIC + terms.KINKED,
    "given-bounds": (),
    "mutated": _CONTINUOUS,
}
"""The templates of each family's nonlinear terms."""
TARGETED = tuple(FAMILIES)[tuple(FAMILIES).index("units") :]
"""The families that each aim at one way in which numerical work goes wrong."""
_TERMS = {"neural": 0, "feedback": 2, "sample-and-hold": 2, "impulsive": 2, "switched-map": 2}
_TERMS |= dict.fromkeys(TARGETED, 2)
"""Where there is more to compile, there are fewer than four terms."""
_HIDDEN_LAYERS = ((3,), (5,), (2, 3), (3, 2), (20, 20))
"""The library lowers a narrow network to scalars, and keeps the arrays of a wide one whole."""
_EQUAL_STEPS = {"float64": 4000, "float32": 250}
"""Nothing checks the error of equal steps, so there are enough for even a step across a kink, of
second order, to stay within the allowance. Few outputs fall on the end of a step."""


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
    distances: list[str] = field(default_factory=list)
    """Statements that leave in `y` the distance to each short feature, in its half-widths."""
    steps: int | None = None
    """The equal steps that the library is told to take."""
    idle_jumps: int = 0
    """The jumps in each slot that leave the state as it is. Only the library is told of them."""

    @property
    def name(self) -> str:
        return f"{self.family}/{self.index}"

    @property
    def templates(self) -> tuple[str, ...]:
        return FAMILIES[self.family]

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
            + (f", {self.steps} equal steps" if self.steps else "")
            + (f", {self.idle_jumps} idle jumps in each slot" if self.idle_jumps else "")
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
    if family in TARGETED:
        # Any two structures in a row have both dtypes, and four have each with each kind of input.
        s.dtype = ("float64", "float32")[(s.turn + index // 2 + seed // 2) % 2]
        s.n = max(s.n, 2)  # A state may take its tolerance from a neighbour, if it has one.
    if family in _FROM_NOTHING:
        writer = Writer(rng, ())
    else:
        writer = _ring(s, rng) if family == "large" else _small(s, rng, _TERMS.get(family, 4))
    if family in TARGETED:
        _WRITERS[family](s, rng, writer)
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


def _write_equal_steps(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    s.steps = _EQUAL_STEPS[s.dtype]


def _write_mutated(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    """The library's `f` reads `direction` from an object that changes between calls."""
    s.shapes["direction"] = ()
    s.rate.append("y = direction * y")


_FROM_NOTHING = ("small-states", "time-features", "state-features", "given-bounds")
"""The other families start from a linear part with random terms."""
_WRITERS = {
    "units": scales.write_units,
    "small-states": scales.write_small_states,
    "time-features": features.write,
    "state-features": features.write,
    "creeping": scales.write_creeping,
    "equal-steps": _write_equal_steps,
    "domain": statements.write_domain,
    "given-bounds": statements.write_given_bounds,
    "mutated": _write_mutated,
}


def _small(s: Structure, rng: np.random.Generator, count: int) -> Writer:
    """A linear part, and so many terms shared between the states."""
    states, inputs = ([f"{v}[{k}]" for k in range(size)] for v, size in (("x", s.n), ("p", s.m)))
    writer = Writer(rng, 3 * states + inputs)
    source = writer.terms(s.templates)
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
    source = writer.terms(s.templates)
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
