"""`load_onnx`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..program.custom import UnsupportedOperationError
from .network import Network

if TYPE_CHECKING:
    from onnx import ModelProto

_OTHER_FILES = {
    b"version https://git-lfs": "It is a Git LFS pointer. Fetch the network with git lfs pull.",
    b"PK\x03\x04": "It is a zip archive, as PyTorch and Keras save. Export the network to ONNX.",
    b"\x89HDF": "It is an HDF5 file, as Keras saves. Export the network to ONNX.",
    b"MATLAB": "It is a MAT-file. Export the network with exportONNXNetwork.",
}


def load_onnx(
    path: str | os.PathLike[str], *, outputs: str | Sequence[str] | None = None
) -> Network:
    """A feed-forward network from an ONNX file, as an Equinox module from a vector to a vector.

    Dynamic axes get length 1. Each input and output is flattened in C order, and several are laid
    end to end; `.in_size` and `.out_size` count the entries. The network computes in the dtype of
    the vector it is given.

    The weights and biases of its layers are array leaves, so it can be trained. Other constants,
    such as a mean that is subtracted or the limits of a `Clip`, stay fixed.

    Args:
        path: the file. Weights that are stored apart from it are looked for beside it.
        outputs: the names of the values to return, which may be inner ones; by default the
            graph's outputs. Nodes that they do not need are ignored.

    Raises:
        ImportError: without the `onnx` extra.
        OSError: if the file cannot be read.
        ValueError: if it is not an ONNX model, or is damaged.
        UnsupportedOperationError: naming the operators that are not supported.
    """
    try:
        import onnx  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "load_onnx needs the onnx package. Install it with: pip install onnx "
            "(it is the extra tira-jax[onnx])."
        ) from error
    from .translation import translate

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"load_onnx takes the path of a file, not a {type(path).__name__}.")
    try:
        return translate(_read(Path(path)), [outputs] if isinstance(outputs, str) else outputs)
    except UnsupportedOperationError as error:
        raise UnsupportedOperationError(f"Cannot load {path}. {error}") from None
    except ValueError as error:
        raise ValueError(f"Cannot load {path}. {error}") from error.__cause__


def _read(path: Path) -> ModelProto:
    import onnx
    from onnx.inliner import inline_local_functions

    content = path.read_bytes()
    if not content:
        raise ValueError("The file is empty.")
    for start, complaint in _OTHER_FILES.items():
        if content.startswith(start):
            raise ValueError(complaint)
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:
        raise ValueError(
            "It is truncated, damaged or not an ONNX file. Copy or export it again."
        ) from error
    if not model.HasField("graph"):
        raise ValueError("It holds no graph, so it is truncated or not an ONNX model.")
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
    except Exception as error:
        raise ValueError(
            f"Its weights are in another file, which must lie beside it, whole: {error}"
        ) from error
    try:
        return inline_local_functions(model) if model.functions else model
    except Exception as error:
        raise ValueError(f"The functions that it defines are damaged: {error}") from error
