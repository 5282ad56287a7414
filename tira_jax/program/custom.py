"""Rules that users register."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..jax_internals import Primitive
from .graph import Node
from .lines import line_of
from .operations import NATIVE_PREFIX, named
from .retracing import retraced

OP = "custom"


class Rule(NamedTuple):
    name: str
    target: Any
    enclosure: Callable[..., Any]
    slopes: Callable[..., Any] | None


RULES: dict[Any, Rule] = {}
"""By primitive, or by the label of a wrapped function."""

_given: dict[Any, Rule] = {}
"""The same rules, with the user's functions as they were given."""
_labels = itertools.count()


class UnsupportedOperationError(NotImplementedError, TypeError):
    """A function applies an operation with no interval rule to a value that is not exact."""


def register_rule(
    target: Any, enclosure: Callable[..., Any], *, slopes: Callable[..., Any] | None = None
) -> Any:
    """Say how to bound a JAX primitive or a function of your own.

    The library trusts the rule: results are sound only if it is. Its functions are traced at
    every call that uses it, so they may read values that change.

    Args:
        target: a primitive, or a function from arrays to one array.
        enclosure: takes one `Interval` for each argument, and a primitive's parameters as
            keywords. Returns an `Interval` that holds every value of `target` on them.
        slopes: for an elementwise `target` that Jacobian bounds pass through. Takes the same
            arguments and returns an `Interval` around the derivative, or a tuple of them
            with one for each argument. Where `target` jumps, it must be the whole line.

    Returns:
        For a function, the function to call in its place; the rule applies to that one
        alone. For a primitive, the primitive; the rule applies wherever it is used.
    """
    if not callable(enclosure) or not (slopes is None or callable(slopes)):
        raise TypeError("enclosure and slopes must be functions from Intervals to an Interval.")
    if isinstance(target, Primitive):
        _given[target] = Rule(target.name, target, enclosure, slopes)
        renew(target)
        return target
    if not callable(target):
        raise TypeError(f"register_rule takes a JAX primitive or a function, not {target!r}.")
    name = getattr(target, "__name__", "function")
    label = f"{name}#{next(_labels)}"
    _given[NATIVE_PREFIX + label] = Rule(name, target, enclosure, slopes)
    renew(NATIVE_PREFIX + label)
    return named(label, target)


def renew(key: Any) -> Rule:
    """Wrap a rule's functions afresh, so that no cache knows them. Returns the rule as given."""
    name, target, enclosure, slopes = given = _given[key]
    if not isinstance(target, Primitive):
        target = named(key.removeprefix(NATIVE_PREFIX), retraced(target))
    RULES[key] = Rule(
        name, target, retraced(enclosure), None if slopes is None else retraced(slopes)
    )
    return given


def rule_name(node: Node) -> Any:
    """The key in `RULES` of a custom node."""
    return node.primitive if node.primitive in RULES else node.params["name"]


def rule_of(node: Node) -> tuple[Rule, dict[str, Any]]:
    """The rule of a custom node, and the keywords it is called with."""
    return RULES[rule_name(node)], dict(node.params) if node.primitive in RULES else {}


def unsupported(node: Node, problem: str = "has no interval rule") -> UnsupportedOperationError:
    name = rule_of(node)[0].name if node.op == OP else node.op
    line = line_of(node.source)
    return UnsupportedOperationError(
        f"The primitive '{name}'{f' at {line}' if line else ''} {problem}. Write that step with "
        "supported operations, or bound it yourself with tira_jax.register_rule."
    )
