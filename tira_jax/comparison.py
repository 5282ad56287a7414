"""The import path of what `compare` returns."""

from .jobs.compare import Comparison as Comparison
from .jobs.compare import Entry as Entry
