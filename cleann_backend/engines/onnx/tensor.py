"""Stands in for a NumPy array, and writes down what a formula does with it as ONNX nodes."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partialmethod
from typing import Any, NoReturn, cast

import numpy as np
import onnx
import onnx_ir as ir
from numpy.typing import DTypeLike

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.onnx.graph import Graph
from cleann_backend.engines.protocol import UntraceableError

_UFUNCS = {
    "absolute": "Abs",
    "add": "Add",
    "divide": "Div",
    "exp": "Exp",
    "greater": "Greater",
    "log": "Log",
    "matmul": "MatMul",
    "maximum": "Max",
    "minimum": "Min",
    "multiply": "Mul",
    "negative": "Neg",
    "rint": "Round",
    "sqrt": "Sqrt",
    "subtract": "Sub",
}


def trace(function: Callable[[Any], Mapping[str, Any]], example: Arrays) -> onnx.ModelProto:
    """`function` as a graph, for batches of any size whose inputs are like those of `example`."""
    graph = Graph()
    inputs = {
        name: Tensor(graph, graph.input(name, rows.shape[1:], rows.dtype))
        for name, rows in example.items()
    }
    return graph.finish({name: tensor.value for name, tensor in function(inputs).items()})


class Tensor(np.lib.mixins.NDArrayOperatorsMixin):
    """It has the shape of a batch of one. Whatever else is asked of it is `UntraceableError`."""

    def __init__(self, graph: Graph, value: ir.Value) -> None:
        assert value.shape is not None and value.dtype is not None
        self.graph, self.value = graph, value
        self.shape, self.dtype = value.shape.numpy(), value.dtype.numpy()
        self.ndim = len(self.shape)

    def then(self, operator: str, *others: "Tensor | Array", **attributes: Any) -> "Tensor":
        """Any ONNX operator, with this as its first input."""
        return self._node(operator, self, *others, **attributes)

    def reshape(self, *shape: Any) -> "Tensor":
        _, *rest = wanted = np.broadcast_to(0, self.shape).reshape(*shape).shape
        return self if wanted == self.shape else self.then("Reshape", _integers(-1, *rest))

    def transpose(self, *axes: int) -> "Tensor":
        return self.then("Transpose", perm=axes)

    def astype(self, dtype: DTypeLike, order: str = "C", copy: bool = True) -> "Tensor":
        wanted = ir.DataType.from_numpy(np.dtype(dtype))
        return self if wanted == self.value.dtype else self.then("Cast", to=int(wanted))

    def clip(self, low: float, high: float) -> "Tensor":
        return cast(Tensor, np.minimum(np.maximum(self, low), high))

    def argmax(self, axis: int) -> "Tensor":
        return self.then("ArgMax", axis=axis, keepdims=0)

    def _reduce(
        self, operator: str, axis: Any = None, keepdims: bool = False, **more: Any
    ) -> "Tensor":
        if more or axis is None or 0 in np.ravel(axis) % self.ndim:
            raise UntraceableError("it reduces across a batch, or in another type")
        return self.then(operator, _integers(*np.ravel(axis)), keepdims=int(keepdims))

    max = partialmethod(_reduce, "ReduceMax")
    mean = partialmethod(_reduce, "ReduceMean")
    sum = partialmethod(_reduce, "ReduceSum")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Tensor":
        """By slices, single places and new axes. The batch stays whole."""
        keys = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(each, slice | int | None) for each in keys) or keys[0] != slice(None):
            self._refuse()
        result = self
        for axis, each in enumerate(each for each in keys if each is not None):
            places = range(self.shape[axis])
            kept = places[each] if isinstance(each, slice) else places[places[each] :][:1]
            if kept != places:
                limits = kept.start, kept.stop, axis, kept.step
                result = result.then("Slice", *map(_integers, limits))
        return result.reshape(np.broadcast_to(0, self.shape)[key].shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> "Tensor":
        if ufunc is np.square:
            return self * self
        if ufunc is np.copysign:
            return np.abs(inputs[0]) * inputs[1].then("Sign")
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise UntraceableError(f"it uses NumPy's {ufunc.__name__}")
        floats = [each.astype(np.float32) if isinstance(each, Tensor) else each for each in inputs]
        return floats[inputs[0] is not self]._node(_UFUNCS[ufunc.__name__], *floats)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        if function not in _FUNCTIONS:
            raise UntraceableError(f"it uses NumPy's {function.__name__}")
        return _FUNCTIONS[function](self, *given, **named)

    def __getattr__(self, name: str) -> NoReturn:
        raise UntraceableError(f"it uses an array's {name}")

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UntraceableError("it reads single values, or takes one input at a time")

    __array__ = __bool__ = __iter__ = __setitem__ = _refuse

    def _node(self, operator: str, *inputs: Any, **attributes: Any) -> "Tensor":
        values = [each.value if isinstance(each, Tensor) else self._stored(each) for each in inputs]
        return Tensor(self.graph, self.graph.add(operator, values, **attributes))

    def _stored(self, values: Array | float) -> ir.Value:
        """Arithmetic is in float32 throughout."""
        is_whole = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
        return self.graph.constant(np.asarray(values, None if is_whole else np.float32))


def _integers(*values: int) -> Array:
    return np.array(values, np.int64)


def _concatenate(tensor: Tensor, parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    if axis == 0:
        raise UntraceableError("it joins parts of a batch")
    return tensor._node("Concat", *parts, axis=axis)


def _take(tensor: Tensor, values: Any, places: Any, axis: int) -> Tensor:
    return tensor._node("Gather", values, places, axis=axis)


def _hsplit(tensor: Tensor, _: Tensor, parts: int) -> list[Tensor]:
    width = math.ceil(tensor.shape[1] / parts)
    return [tensor[:, start : start + width] for start in range(0, tensor.shape[1], width)]


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.asarray: lambda tensor, values: Tensor(tensor.graph, tensor._stored(values)),
    np.concatenate: _concatenate,
    np.hsplit: _hsplit,
    np.hstack: lambda tensor, parts: _concatenate(tensor, parts, axis=1),
    np.take: _take,
}
