"""The import path of what `refine` returns."""

from ..jobs.refine import Refinement as Refinement
