"""Further estimates of a step's error, for steps so long that one is not to be trusted.

An embedded estimate is a sum of the stages that vanishes on the first terms of the solution's
series. On a long step it can also vanish by chance. Other such sums, of one order lower, do not all
vanish with it.

Reference: Berntsen and Espelid, "Error estimation in automatic quadrature routines", ACM TOMS 1991.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

_EQUAL_AT = 0.4
"""On a step of about so many time constants, each is as large as the embedded estimate."""


def third_order_rules(nodes: np.ndarray, matrix: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Rows of weights for the stages, given those of a fourth-order estimate."""
    c, inner = nodes, matrix @ nodes
    rules = null_space(np.array([c**0, c, c**2, inner, errors]), 1e-9).T
    fourth = np.array([c**3 / 6, c * inner, matrix @ c**2 / 2, matrix @ inner])
    fifth = np.vstack([c**4 / 24, c**2 * inner / 2, inner**2 / 2, fourth @ matrix.T])
    # Turned so that each answers to other terms of the fourth order.
    turn, sizes, _ = np.linalg.svd(rules @ fourth.T, full_matrices=False)
    return turn.T @ rules * (_EQUAL_AT * np.linalg.norm(fifth @ errors) / sizes[:, None])
