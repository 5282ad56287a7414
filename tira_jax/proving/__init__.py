"""Prove or refute a specification: simulations, provers for one piece, and the search.

1. Simulate, before any prover is compiled. The margin is taken within the solver's steps and at
   its local minima, and ascent pushes the starts and the inputs (`refuting.py`).
2. Bound. A Taylor model follows the box, and a step is halved where that may settle the margin
   (`watching.py`). Any other method bounds spans, which crowd where it was unclear (`rows.py`).
3. Cut a piece that fails across the axis that its error is due to (`search.py`). Its set is cut at
   the last time at which the error was small, and goes on from there (`resuming.py`).
4. Branch where a map picks among a few options. One that proves impossible drops its piece.
5. Merge. If the runs come close together, one set around them all is proved once (`havens.py`).
"""
