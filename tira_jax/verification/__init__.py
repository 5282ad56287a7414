"""The import paths of what `refine` and `verify` return. The jobs are in `jobs`."""

from . import refine as refine
from . import verify as verify
