"""The manual's thresholds, limits and margins, read from the code: `python -m docs.tables`."""

from __future__ import annotations

from itertools import groupby

from campaign import judging
from tira_jax import limits
from tira_jax.arithmetic.rounded import ulps
from tira_jax.autodiff import forward
from tira_jax.fields import scalar_programs
from tira_jax.methods import expansion, support_function, validated_expansion, zonotope
from tira_jax.onnx import folding, operators
from tira_jax.planning import default, ladder, linear
from tira_jax.program.analysis import dependency
from tira_jax.propagation import choices
from tira_jax.proving import search
from tira_jax.search import narrowing, simulator, tuning
from tira_jax.synthesis import symmetry
from tira_jax.systems import reading

from .pages import ROOT, markdown, write

_AS_USERS_WRITE = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "rem": None, "mod": "%", "square": None,
    "convert_element_type": "astype", "share": "a / (a + b)", "real_pow": None, "pow": "**",
    "logistic": "sigmoid", "erf_inv": "erfinv",
}  # fmt: skip


def margin_groups() -> list[tuple[list[str], str, tuple[int, int]]]:
    """The operations that share their margins, their names for the manual, and those margins."""
    groups = [(list(ops), units) for units, ops in groupby(ulps.MARGINS, ulps.MARGINS.__getitem__)]
    names = ([_AS_USERS_WRITE.get(op, op) for op in ops] for ops, _ in groups)
    shown = (", ".join(f"`{name}`" for name in each if name) for each in names)
    return [(ops, text, units) for (ops, units), text in zip(groups, shown, strict=True)]


def _margins() -> str:
    rows = ([text, *(f"{unit:,}" for unit in units)] for _, text, units in margin_groups())
    return markdown(["operation", "float32", "float64"], rows)


def _thresholds() -> str:
    goals = ", ".join(f"{seconds:g} s above {loose}" for loose, seconds in narrowing._GOALS[::-1])
    dense = support_function.MOST_DENSE
    rows = {
        "a few boxes": f"up to {tuning.MOST_BOXES}",
        "a small batch": f"up to {default._MOST_BOXES} boxes, with boxes times states² up to "
        f"{default._MOST_STATES**2:,}",
        "few states and inputs, for the default": f"up to {default._MOST_EXPANDED} for the "
        f"expansions, and {default._MOST_LINKED} for `Zonotope`",
        "for a method that is named": f"{validated_expansion._MOST_VARIABLES} for "
        f"`ValidatedExpansion`, {expansion._MOST_STATES} for `Expansion`, "
        f"{zonotope._MOST_STATES} for `Zonotope`",
        "stiff": f"{ladder._STIFF} fast time constants, or {ladder._STIFF_WITH_INPUTS:,.0f} if an "
        "input varies",
        "the time for narrowing, by looseness": goals,
        "the looseness for another proof; for a method with none": f"{tuning._GOOD_ENOUGH}; "
        f"{tuning._USELESS:g}",
        "the states of a linear system that is projected": f"above {support_function.FEW_STATES}",
        "of one that is not": f"up to {dense:,} for a few outputs, {dense // 3} for all, and "
        f"{linear._MOST_CARRIED} if it switches or depends on the time",
        "the states for finding conserved sums and translates": "up to "
        f"{scalar_programs.MOST_ENTRIES}",
        "for finding an affine system in `abstract`": f"up to {symmetry._MOST_AFFINE_STATES}",
        "for simulating varying inputs in `verify` and `refine`": f"up to {simulator._MOST_STATES}",
        "for building in integer `args`": f"above {reading._BUILD_IN_INDICES_ABOVE}",
        "for enclosing a dense step on the whole box": f"above {dependency._DENSE_LIMIT:,}",
        "the options of a choice that `verify` follows apart": f"up to {choices._MOST_OPTIONS}",
        "its pieces, with no `max_pieces`": f"up to {search._MOST_PIECES:,}",
        "the numbers for a validated method's gradient in forward mode": "up to "
        f"{forward._MOST_DIRECTIONS}",
    }
    return markdown(["what", "threshold"], rows.items())


def _limits() -> str:
    hour, month, minute = map(
        limits._duration, (limits.HOUR, limits.MONTH, limits._MOST_PREPARATION)
    )
    rows = {
        "equal steps, or steps of a map": f"{limits.MOST_STEPS:,}",
        "`ts`": f"{limits.MOST_TIMES:,}",
        "memory": f"{limits.MEMORY_SHARE:.0%} of the machine's or the container's",
        "work for one box, or for a batch on all cores": hour,
        "work for `sweep` and `abstract`": month,
        "tracing before compilation": minute,
    }
    return markdown(["what", "limit"], rows.items())


def _operators() -> str:
    return (
        f"The operators are {', '.join(sorted(operators.RULES))}. On constants alone there are "
        f"{len(folding.OPERATORS - set(operators.RULES))} more."
    )


def _allowances() -> str:
    j, rounding = judging, "`eps` of the size"
    rows = {
        "`VALIDATED`": f"{j.SAFETY} times the simulation's own measured error and rounding",
        "`NUMERICAL`": f"also {j.NEGLECTED} `rtol` and {j.FLOW_ROUNDINGS} {rounding}",
        "`NUMERICAL`, of a map": f"that of `VALIDATED`, and {j.MAP_ROUNDINGS:,} {rounding}",
    }
    return markdown(["box", "allowance"], rows.items())


def from_the_code() -> dict[str, dict[str, str]]:
    """For each page, its parts."""
    return {
        "campaign.md": {"allowances": _allowances()},
        "guarantees.md": {"margins": _margins()},
        "limits.md": {"limits": _limits()},
        "methods.md": {"thresholds": _thresholds()},
        "neural.md": {"operators": _operators()},
    }


if __name__ == "__main__":
    for name, texts in from_the_code().items():
        write(ROOT / "docs" / name, texts)
