"""The worst errors of XLA's functions against mpmath, for each group with one rounding margin."""

from docs.tables import margin_groups
from tests.arithmetic.accuracy import DTYPES, REFERENCES, worst_error

from .report import table
from .timing import fresh


def _rows():
    rows = []
    for ops, names, _ in margin_groups():
        if measured := [op for op in ops if op in REFERENCES]:
            worst = (max(worst_error(op, dtype, 200) for op in measured) for dtype in DTYPES)
            rows.append([names.split(", ")[-1], *(f"{error:,.1f}" for error in worst)])
    return rows


def run():
    table("accuracy", ["the group of", "float32", "float64"], fresh(_rows))
