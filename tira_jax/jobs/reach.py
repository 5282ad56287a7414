"""`reach`: from what a user gives to a `Result`."""

from __future__ import annotations

from dataclasses import replace

from jaxtyping import ArrayLike, PyTree

from ..batch.source import Source, gather
from ..checks import Numbers
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..methods.base import AbstractMethod
from ..planning.plan import make_plan
from ..progress import Notice
from ..result import Result
from ..search.hybrid_cells import by_groups, shares_models
from ..search.tuning import is_tuned, tuned
from ..settings import usual_promotion
from ..systems.outputs import Observer
from ..systems.system import AbstractSystem


@usual_promotion()
def reach(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    ts: Numbers | None = None,
    output: Observer | Numbers | None = None,
    validated: bool = False,
    throw: bool = True,
    check: bool = True,
) -> Result:
    """A box that holds every state the system can reach at `t1`.

    Args:
        system: a `ContinuousSystem`, `DiscreteSystem`, `LinearSystem`, `ClosedLoop`,
            `ImpulsiveSystem` or `HybridSystem`.
        x0: the initial states: an `Interval`, a point, a batch of either along leading
            axes, or a `Grid`, which is a batch of its cells. Or one of `tira_jax.sets`, or the
            `set` of an earlier result. Or a dict, `NamedTuple` or module of boxes and points,
            which names the states for `f` and in the result.
        p: the inputs, as a box, a point, a batch or such a tree; its batch axes broadcast
            against those of `x0`. With None, `f` gets an empty array.
        t0: the initial time.
        t1: the final time. It defaults to the last of `ts`, or in discrete time to `t0 + 1`.
        args: exact values that `f` gets after `p`.
        method: how to compute the box. By default the library chooses.
        integrator: how to solve differential equations.
        ts: increasing times at which boxes are wanted too.
        output: a function `(t, x)` or a matrix. The boxes are then those of its values, bounded
            on the method's set and not on the box around that.
        validated: whether the result must be `VALIDATED`. The default proves a few boxes
            unasked, where it can; this gets a proof for each box of a batch too.
        throw: whether a failed box raises `ReachError`. Otherwise it is the whole space, and
            its status says why.
        check: whether to try bounds and a domain that you gave against a few simulations.
            It is skipped under `jit`, `vmap` and `grad`.
    """
    output = getattr(system, "output", None) if output is None else output
    source = gather(system, x0, p, t0, t1, args, integrator, ts, output)
    source = replace(source, problem=source.problem.asking(with_set=not source.shape))
    return answer(source, method, check, throw, validated)


def answer(
    source: Source, method: AbstractMethod | None, check: bool, throw: bool, validated: bool
) -> Result:
    """The result for a source whose boxes all stay in memory."""
    if is_tuned(source, method):
        return tuned(source, check, throw, validated)
    if shares_models(source, method):
        return by_groups(source, throw)
    plan = make_plan(source, method, in_memory=True, validated=validated)
    plan = plan.guaranteed() if source.problem.query.throughout else plan
    boxes = f" on {source.count:,} boxes" * bool(source.shape)
    with Notice(f"compiling and running {plan.candidates[0].name}{boxes}"):
        return plan.run(check, throw)
