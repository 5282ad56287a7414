"""Pictures of boxes, sets, tubes and winning sets, with matplotlib."""

try:
    from matplotlib import pyplot as pyplot
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install it with: pip install matplotlib "
        "(it is the extra tira-jax[plot])."
    ) from error

from .figures import boxes, outline, paving, reach_boxes, tube_in_plane, tube_in_time, winning_set
from .runs import end_states, trajectories

__all__ = [
    "boxes",
    "end_states",
    "outline",
    "paving",
    "reach_boxes",
    "trajectories",
    "tube_in_plane",
    "tube_in_time",
    "winning_set",
]
