"""Named states: a dict, a `NamedTuple` or a module, laid out as the vector that methods work on."""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import NoneType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .checks import is_traced
from .interval import Interval, as_interval, between, float_dtype, is_interval, real_array


class ShapeError(ValueError):
    """A value does not fit the shape or the names of the state."""


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a tree lies in a vector. Leaves follow one another in JAX's order.

    With no `tree` the state is a plain vector, whose entries are called `symbol[k]`.
    """

    tree: Any = None
    leaves: tuple[str, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    symbol: str = "x"

    @staticmethod
    def stored(leaves: Sequence[tuple[str, Sequence[int]]] | None) -> Layout:
        """The inverse of `header`. A file keeps no classes, so the tree is an ordered dict."""
        if not leaves:
            return Layout()
        names, shapes = tuple(name for name, _ in leaves), tuple(tuple(s) for _, s in leaves)
        return Layout(jax.tree.structure(OrderedDict.fromkeys(names, 0)), names, shapes)

    def header(self) -> dict[str, list[list[object]]]:
        """What a stored file keeps of it."""
        pairs = zip(self.leaves, self.shapes, strict=True)
        return {"names": [[name, list(shape)] for name, shape in pairs]} if self.leaves else {}

    def as_in(self, value: PyTree) -> Layout:
        """With the classes of `value`, if that has the same names in the same order."""
        if not is_tree(value) or tuple(dict(_named_leaves(value, "x"))) != self.leaves:
            return self
        return replace(self, tree=jax.tree.structure(value, _is_leaf))

    def name(self, k: int) -> str:
        """That of one entry of the vector."""
        for leaf, shape in zip(self.leaves, self.shapes, strict=True):
            if k < math.prod(shape):
                return leaf + (str([int(i) for i in np.unravel_index(k, shape)]) if shape else "")
            k -= math.prod(shape)
        return f"{self.symbol}[{k}]"

    def places(self, states: PyTree, n: int) -> PyTree:
        """Entries of a vector of length `n`, with each name among them replaced by its number."""
        if not any(isinstance(state, str) for state in jax.tree.leaves(states)):
            return states
        names = [self.name(k) for k in range(n)]
        for state in jax.tree.leaves(states):
            if isinstance(state, str) and state not in names:
                raise ValueError(f"There is no state '{state}'. There are {_listed(names)}.")
        return jax.tree.map(lambda s: names.index(s) if isinstance(s, str) else s, states)

    def unpack(self, vector: Array | Interval | None) -> PyTree:
        """The tree of arrays or of boxes. Leading axes of the vector lead in each leaf."""
        if self.tree is None or vector is None:
            return vector
        edges = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))

        def leaf(k: int) -> Array | Interval:
            part, shape = (
                vector[..., edges[k] : edges[k + 1]],
                (*vector.shape[:-1], *self.shapes[k]),
            )
            return jax.tree.map(lambda bound: bound.reshape(shape), part)

        return jax.tree.unflatten(self.tree, map(leaf, range(len(self.leaves))))

    def pack(self, value: PyTree, what: str) -> Array | Interval:
        """The vector of a tree with the same names, whose leaves may have further leading axes.

        Anything that is not a tree is taken to be such a vector already.
        """
        if self.tree is None or not is_tree(value):
            return value
        found = self._matched(value, what)
        for name, shape, leaf in zip(self.leaves, self.shapes, found, strict=True):
            if leaf.shape[max(leaf.ndim - len(shape), 0) :] != shape:
                raise ShapeError(f"{what} has shape {leaf.shape} for '{name}', and not {shape}.")
        boxes = any(map(is_interval, jax.tree.leaves(value, is_interval)))
        return _joined([as_interval(leaf) if boxes else leaf for leaf in found], self.shapes)

    def pack_box(self, value: PyTree, what: str) -> Interval:
        """Like `pack`, for a box. A point is a box of no width."""
        return as_interval(self.pack(_stacked(value, what), what), what)

    def pack_each(self, value: PyTree, what: str) -> PyTree:
        """Like `pack`, for a setting of each state. One number serves for all of a leaf."""
        if self.tree is None or not is_tree(value):
            return value
        found = dict(zip(self.leaves, self._matched(value, what), strict=True))
        for name, shape in zip(self.leaves, self.shapes, strict=True):
            if found[name].shape not in ((), shape):
                raise ShapeError(f"{what} has shape {found[name].shape} for '{name}', not {shape}.")
        boxes = any(map(is_interval, found.values()))
        leaves = [as_interval(leaf) if boxes else leaf for leaf in found.values()]
        return _joined(leaves, self.shapes, ())

    def show(self, point: PyTree) -> str:
        """One point, with all its digits."""
        values = np.asarray(self.pack(point, "The point")).tolist()
        pairs = (f"{self.name(k)}: {value}" for k, value in enumerate(values))
        return "{" + ", ".join(pairs) + "}" if self.leaves else str(values)

    def pack_exactly(self, value: PyTree, what: str) -> Array:
        """The vector of a tree of arrays of the very same kind, as a function must return it."""
        if not is_tree(value):
            raise ShapeError(
                f"{what} has no names, but the state has {_listed(self.leaves)}. Return the same "
                "kind of tree as the state, with a value for each."
            )
        found = self._matched(value, what)
        if (tree := jax.tree.structure(value, _is_leaf)) != self.tree:
            raise ShapeError(
                f"{what} has the state's names {_listed(self.leaves)}, but it is a {tree} and the "
                f"state is a {self.tree}. Return the same kind of tree."
            )
        for name, shape, leaf in zip(self.leaves, self.shapes, found, strict=True):
            if leaf.shape != shape and not (leaf.shape == () and shape == (1,)):
                raise ShapeError(
                    f"{what} has shape {leaf.shape} for '{name}', but the state has {shape} there."
                )
        return jnp.concatenate([jnp.ravel(leaf) for leaf in found])  # pyright: ignore[reportArgumentType]

    def _matched(self, value: PyTree, what: str) -> list[Array | Interval]:
        found = dict(_named_leaves(value, what))
        missing = [name for name in self.leaves if name not in found]
        extra = [name for name in found if name not in self.leaves]
        if missing or extra:
            faults = [f"lacks {_listed(missing)}"] * bool(missing)
            faults += [f"has {_listed(extra)}, which the state does not"] * bool(extra)
            raise ShapeError(
                f"{what} {' and '.join(faults)}. Give a value for each of {_listed(self.leaves)}."
            )
        return [found[name] for name in self.leaves]


class Layouts(NamedTuple):
    x: Layout = Layout()
    p: Layout = Layout(symbol="p")


def is_tree(value: object) -> bool:
    """Whether it names its parts. A plain list or tuple does not."""
    if type(value) in (NoneType, list, tuple) or is_interval(value) or _is_ours(value):
        return False
    return not jax.tree_util.all_leaves([value])


def read_box(value: PyTree, what: str, symbol: str = "x") -> tuple[Interval, Layout]:
    """A user's box, point or tree of those as a box of vectors, and the names of its entries."""
    if not is_tree(value):
        return as_interval(_stacked(value, what), what), Layout(symbol=symbol)
    leaves, layout = read_tree(value, what, symbol)
    pairs = zip(layout.leaves, leaves, strict=True)
    boxes = [as_interval(leaf, f"'{name}' of {what}") for name, leaf in pairs]
    # Python's numbers take the precision of the arrays beside them.
    dtype = float_dtype(*(x.dtype for x in jax.tree.leaves(value) if hasattr(x, "dtype")))
    box = _joined(boxes, layout.shapes) if boxes else between(np.zeros(0), np.zeros(0))  # pyright: ignore[reportArgumentType]
    return jax.tree.map(lambda bound: bound.astype(dtype), box), layout


def read_tree(value: PyTree, what: str, symbol: str) -> tuple[list[Array | Interval], Layout]:
    """The leaves of a tree, each an array or a box, and its layout."""
    found = _named_leaves(value, what)
    names, leaves = tuple(name for name, _ in found), [leaf for _, leaf in found]
    if len(set(names)) < len(names):
        raise ValueError(f"Two leaves of {what} have the same name: {_listed(names)}. Rename one.")
    tree = jax.tree.structure(value, _is_leaf)
    return leaves, Layout(tree, names, tuple(leaf.shape for leaf in leaves), symbol)


def _is_leaf(value: object) -> bool:
    """A box is one leaf, and so is a plain list of numbers, or of such lists."""
    if not isinstance(value, list | tuple) or type(value) not in (list, tuple):
        return is_interval(value)
    parts = (_is_leaf(x) if type(x) in (list, tuple) else _is_scalar(x) for x in value)
    return bool(value) and all(parts)


def _is_ours(value: object) -> bool:
    """Boxes, sets, grids and results are pytrees too, but their arrays are not states."""
    return type(value).__module__.partition(".")[0] == __package__


def _is_scalar(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _named_leaves(value: PyTree, what: str) -> list[tuple[str, Array | Interval]]:
    found = []
    for path, leaf in jax.tree.leaves_with_path(value, lambda x: _is_leaf(x) or _is_ours(x)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        leaf = _stacked(leaf, label := f"'{name}' of {what}")
        if not isinstance(
            leaf, Interval | jax.Array | np.ndarray | np.generic | float | int | list | tuple
        ):
            raise TypeError(
                f"{label} must be an Interval, a number or an array, but it is {leaf!r}. Put "
                "anything else in args, or in a static field."
            )
        leaf = leaf if isinstance(leaf, Interval) else real_array(leaf, label)
        found.append((name, leaf))
    return found


def _stacked(value: PyTree, what: str) -> ArrayLike | Interval:
    """A list with `Interval`s in it as one `Interval`. Anything else is returned as it is."""
    if type(value) not in (list, tuple):
        return value
    if not any(map(is_interval, jax.tree.leaves(value, is_interval))):
        return value
    if not _is_leaf(value):
        raise ValueError(
            f"{what} is a list that holds more than numbers and scalar Intervals. Join them in one "
            "Interval(lower, upper), whose leading axes are a batch, or name them in a dict."
        )
    lower, upper = (
        jax.tree.map(lambda x, k=k: jax.tree.leaves(x)[k], value, is_leaf=is_interval)
        for k in (0, -1)
    )
    dtype = float_dtype(*(x.dtype for x in jax.tree.leaves(value) if hasattr(x, "dtype")))
    return jax.tree.map(lambda bound: bound.astype(dtype), Interval(lower, upper))


def _joined(
    leaves: Sequence[Array | Interval],
    shapes: Sequence[tuple[int, ...]],
    batch: tuple[int, ...] | None = None,
) -> PyTree:
    """Leaves of these shapes as one vector. Any axes before those shapes broadcast."""
    numpy = jnp if is_traced(leaves) else np
    leading = [x.shape[: x.ndim - len(shape)] for x, shape in zip(leaves, shapes, strict=True)]
    batch = np.broadcast_shapes(*leading) if batch is None else batch

    def join(*parts: Array) -> ArrayLike:
        flat = (
            numpy.broadcast_to(part, (*batch, *shape)).reshape(*batch, math.prod(shape))
            for part, shape in zip(parts, shapes, strict=True)
        )
        return numpy.concatenate(list(flat), -1)

    return jax.tree.map(join, *leaves)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:12]) + " ..." * (len(names) > 12)
