"""Random expressions, as Python text that NumPy and JAX can both run.

In a template, each of `{a}`, `{b}` and `{e}` stands for an argument and `{d}` for a number.
Constants are dyadic, so that they are the same in every dtype.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

POLYNOMIAL = (
    "{a} * {b}",
    "{a} ** 2",
    "{a} ** 3",
    "{a} * {a} * {b}",
    "{a} * {b} * {e}",
    "{a} * (1 - {a})",
    "(1 - {a} ** 2) * {b}",
    "{a} ** 4 - {a} ** 2",
)
TRIGONOMETRIC = (
    "sin({a})",
    "cos(4 * {a})",
    "sin({a}) * cos({b})",
    "{a} * sin(3 * {b})",
    "sin({a}) ** 2",
    "tan(sin({a}))",
    "arctan(4 * {a})",
    "arcsin(0.875 * cos({a}))",
    "arctan2({a}, 0.5 + {b} ** 2)",
    "sinc({a})",
)
ELEMENTARY = (
    "exp(-4 * {a} ** 2)",
    "exp(0.5 * {a})",
    "expm1(-{a})",
    "log1p({a} ** 2)",
    "log(0.25 + {a} ** 2)",
    "sqrt(0.25 + {a} ** 2)",
    "tanh(4 * {a})",
    "cosh({a}) - sinh({b})",
    "arcsinh({a})",
    "logaddexp({a}, {b})",
)
RATIONAL = (
    "{a} / (1 + {b} ** 2)",
    "{a} ** 2 / (0.25 + {a} ** 2)",
    "{a} / ({a} + 3)",
    "1 / (2.5 + {a})",
    "1 / (1 + {a} ** 4)",
    "{a} * {b} / (0.125 + {a} ** 2 + {b} ** 2)",
    "(0.5 + {a} ** 2) ** -1.5",
    "({a} - 1) / (4 - {b}) ** 2",
    "(3 + {a}) ** -2",
)
KINKED = (
    "abs({a})",
    "{a} * abs({b})",
    "maximum({a}, {b})",
    "minimum({a}, minimum({b}, {d}))",
    "clip(4 * {a}, -1, 1)",
    "{a} - clip({a}, -0.25, 0.25)",
    "where({a} > 0, {a}, {d} * {a})",
    "where({a} < {b}, {a}, {b})",
    "relu({a}) ** 2",
    "sqrt(relu({a}))",
    "hypot({a}, {b})",
    "abs(sin(2 * {a}))",
)
DISCONTINUOUS = (
    "sign({a})",
    "sign({a}) * {b}",
    "floor(2 * {a})",
    "ceil({a}) - {a}",
    "round({a})",
    "{a} % 0.75",
    "where({a} > {d}, {b}, {d})",
    "where({a} >= {b}, 1, -{e})",
    "where(({a} > 0) & ({b} < {d}), {e}, 0)",
    "where(abs({a}) < 0.25, 0, {a})",
    "arctan2({a}, {b})",
)
TIME_VARYING = (
    "sin(5 * t + {d}) * {a}",
    "cos(t * {a})",
    "t * {a} / (1 + t ** 2)",
    "abs(t % 1 - 0.5) * {a} * {b}",
    "where(sin(4 * t + {d}) > 0.96875, 8, 0)",
    "sign(sin(3 * t + {d})) * {a}",
    "4 * exp(-64 * sin(2 * t + {d}) ** 2) * {a}",
    "(floor(2 * t + {d}) % 2) * {a}",
)
ACTIVATIONS = ("relu", "tanh", "sigmoid", "leaky_relu", "softplus", "silu", "sin")


class Writer:
    """Writes terms. It counts the gains `c` and the numbers `d` that they use."""

    def __init__(self, rng: np.random.Generator, variables: Sequence[str]) -> None:
        self.rng, self.variables = rng, variables
        self.gains = self.numbers = 0

    def terms(self, templates: Sequence[str]) -> Iterator[str]:
        """Terms without end. No template comes twice before all have come."""
        while True:
            for template in self.rng.permutation(templates):
                self.gains += 1
                yield f"c[{self.gains - 1}] * ({self._fill(str(template), templates)})"

    def _fill(self, template: str, inner: Sequence[str]) -> str:
        names = {name: self._argument(inner) for name in "abe" if f"{{{name}}}" in template}
        while "{d}" in template:
            template = template.replace("{d}", self._number(), 1)
        return template.format(**names)

    def _argument(self, inner: Sequence[str]) -> str:
        first, second = self.rng.choice(self.variables, 2)
        kind = self.rng.random()
        if inner and kind < 0.12:
            return f"({self._fill(str(self.rng.choice(inner)), ())})"
        if kind < 0.55:
            return str(first)
        if kind < 0.8:
            return f"({first} - {self._number()})"
        return f"({first} + {self._number()} * {second})"

    def _number(self) -> str:
        self.numbers += 1
        return f"d[{self.numbers - 1}]"


def network(rng: np.random.Generator, sizes: Sequence[int], kinds: Sequence[str]) -> list[str]:
    """Statements that take `x` through layers of these sizes, and leave the output in `h`."""
    lines = []
    for k in range(len(sizes) - 1):
        layer = f"dot(W{k}, {'h' if k else 'x'}) + b{k}"
        lines.append(f"h = {rng.choice(kinds)}({layer})" if k < len(sizes) - 2 else f"h = {layer}")
    return lines
