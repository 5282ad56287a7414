"""The import path of what `verify` returns."""

from ..jobs.verify import Counterexample as Counterexample
from ..jobs.verify import Verdict as Verdict
from ..jobs.verify import Verification as Verification
