"""The language of the kernels: Python that, when it is run, writes LLVM's code.

Arithmetic on a `Value` writes the instruction, and the body of a `loop` runs once, to write the
loop. Sizes are plain integers, so Python's own loops and lists unroll. Nothing checks bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

from llvmlite import ir

FLOAT, SHORT, INT, INDEX = ir.FloatType(), ir.IntType(16), ir.IntType(32), ir.IntType(64)

Number: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"

BUILDER: ContextVar[Any] = ContextVar("builder")
"""Where this thread's instructions go."""


class Value:
    """A scalar, or a strip of lanes in one register or several. A scalar spreads to fit a strip."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    @property
    def kind(self) -> Any:
        return getattr(self.parts[0].type, "element", self.parts[0].type)

    def cast(self, instruction: str, kind: Any) -> "Value":
        emit = getattr(BUILDER.get(), instruction)
        return apply(lambda part: emit(part, _alike(part.type, kind)), self)

    def _operate(self, on_integers: str, on_floats: str, other: Number) -> "Value":
        name = on_floats if self.kind == FLOAT else on_integers
        return apply(getattr(BUILDER.get(), name), self, other)

    def _compare(self, relation: str, other: Number) -> "Value":
        builder = BUILDER.get()
        emit = builder.fcmp_ordered if self.kind == FLOAT else builder.icmp_signed
        return apply(lambda a, b: emit(relation, a, b), self, other)

    def __add__(self, other: Number) -> "Value":
        return self._operate("add", "fadd", other)

    def __sub__(self, other: Number) -> "Value":
        return self._operate("sub", "fsub", other)

    def __rsub__(self, other: Number) -> "Value":
        return -self + other

    def __mul__(self, other: Number) -> "Value":
        return self._operate("mul", "fmul", other)

    def __rtruediv__(self, other: Number) -> "Value":
        return apply(BUILDER.get().fdiv, other, self)

    def __floordiv__(self, other: Index) -> "Value":
        return apply(BUILDER.get().sdiv, self, other)

    def __and__(self, other: Index) -> "Value":
        return apply(BUILDER.get().and_, self, other)

    def __or__(self, other: Index) -> "Value":
        return apply(BUILDER.get().or_, self, other)

    def __lshift__(self, other: Index) -> "Value":
        return apply(BUILDER.get().shl, self, other)

    def __rshift__(self, other: Index) -> "Value":
        return apply(BUILDER.get().ashr, self, other)

    def __neg__(self) -> "Value":
        return self * -1

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the kernel runs: use `when` or `where`.")

    def __lt__(self, other: Number) -> "Value":
        return self._compare("<", other)

    def __gt__(self, other: Number) -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: Number) -> "Value":
        return self._compare(">=", other)

    def equals(self, other: Number) -> "Value":
        return self._compare("==", other)

    def differs(self, other: Number) -> "Value":
        return self._compare("!=", other)

    __radd__, __rmul__ = __add__, __mul__


class Variable:
    """A value that a loop or a branch may change. LLVM keeps it in registers."""

    def __init__(self, initial: Value) -> None:
        self._cells = [on_stack(part.type) for part in initial.parts]
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(*map(BUILDER.get().load, self._cells))

    @value.setter
    def value(self, new: Value) -> None:
        for part, cell in zip(new.parts, self._cells, strict=True):
            BUILDER.get().store(part, cell)


def constant(number: Number, kind: Any = INDEX) -> Value:
    return number if isinstance(number, Value) else Value(kind(number))


def apply(emit: Callable[..., Any], *operands: Number) -> Value:
    """`emit`, a register at a time. Python's numbers take the kind of the last value."""
    values = [each for each in operands if isinstance(each, Value)]
    kind = values[-1].kind if values else INDEX
    model = next((each for each in values if _is_strip(each)), None)
    spread = [_spread(constant(each, kind), model) for each in operands]
    return Value(*(emit(*parts) for parts in zip(*spread, strict=True)))


def intrinsic(name: str, *operands: Any, returns: Any = None) -> Any:
    """Call one of LLVM's own functions on registers. `{}` in its name stands for their type."""
    builder, first = BUILDER.get(), operands[0].type
    if "{}" in name:
        lanes = f"v{first.count}" if isinstance(first, ir.VectorType) else ""
        name = name.format(lanes + getattr(first, "element", first).intrinsic_name)
    prototype = ir.FunctionType(returns or first, [operand.type for operand in operands])
    declared = builder.module.globals.get(f"llvm.{name}")
    return builder.call(
        declared or ir.Function(builder.module, prototype, f"llvm.{name}"), operands
    )


def shuffle(first: Any, second: Any, lanes: Any) -> Any:
    return BUILDER.get().shuffle_vector(first, second, ir.VectorType(INT, len(lanes))(list(lanes)))


def on_stack(kind: Any) -> Any:
    """In the first block, since only there can LLVM turn it into registers."""
    builder = ir.IRBuilder()
    builder.position_at_start(BUILDER.get().function.entry_basic_block)
    return builder.alloca(kind)


def where(condition: Value, chosen: Number, otherwise: Number) -> Value:
    kind = next(each.kind for each in (chosen, otherwise) if isinstance(each, Value))
    return apply(BUILDER.get().select, condition, constant(chosen, kind), constant(otherwise, kind))


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with BUILDER.get().if_then(*condition.parts):
        yield


@contextmanager
def repeated(again: Variable) -> Iterator[None]:
    """Once, and then for as long as the body leaves `again` true."""
    builder = BUILDER.get()
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    yield
    builder.cbranch(*again.value.parts, body, after)
    builder.position_at_end(after)


def loop(stop: Index, start: Index = 0, step: int = 1) -> Iterator[Value]:
    builder, counter = BUILDER.get(), Variable(constant(start))
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = counter.value
    builder.cbranch(*(index < stop).parts, body, after)
    builder.position_at_end(body)
    yield index
    counter.value = index + step
    builder.branch(test)
    builder.position_at_end(after)


def _is_strip(value: Value) -> bool:
    return isinstance(value.parts[0].type, ir.VectorType)


def _alike(model: Any, kind: Any) -> Any:
    return ir.VectorType(kind, model.count) if isinstance(model, ir.VectorType) else kind


def _spread(value: Value, model: Value | None) -> tuple[Any, ...]:
    if model is None or _is_strip(value):
        return value.parts
    single = BUILDER.get().insert_element(ir.VectorType(value.kind, 1)(None), *value.parts, INT(0))
    return (shuffle(single, single, [0] * model.parts[0].type.count),) * len(model.parts)
