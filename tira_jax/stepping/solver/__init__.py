"""The numerical solution of `y' = rate(t, y)`, for a tile of problems at once.

It steps an array of rows and knows nothing of their meaning. A method hands it a gauge
(`fields/gauges.py`), which answers three questions from programs derived from `f`: how much of a
step is free of features (`fields/clearance.py`), how far `f` can stray on a step that crosses one
(`fields/views.py`), and how much of an error is rounding (`program/analysis/noise.py`).

`tolerance.py` judges a step, `pacing.py` picks the next, and `adaptive.py` moves the box outward.
`debt.py` and `chatter.py` look after an edge that meets the same feature again and again.
`null_rules.py` has further estimates for the long steps of `Expansion`.
"""
