"""From a kernel and its weights to a function that Python can call.

A kernel is compiled for the shapes of its weights, once, and is then kept on disk.
"""

import ctypes
from collections.abc import Callable
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import binding, ir

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu import cache as disk
from cleann_backend.engines.cpu.memory import ARENA, BYTE, Arena, Memory
from cleann_backend.engines.cpu.target import LEVEL, LINE_BYTES
from cleann_backend.engines.cpu.tracing import BUILDER, FLOAT, INDEX, INT, SHORT, Value

Kernel: TypeAlias = Callable[..., None]
"""Is given the rows, where to write their results, how many there are, and its settings by name."""

_KINDS = {"float32": FLOAT, "int16": SHORT, "uint16": SHORT, "int32": INT}
_ARRAYS = 4
"""A call brings the rows, their results, the addresses of the weights, and its scratch."""

_Run = ctypes.CFUNCTYPE(None, *[ctypes.py_object] * _ARRAYS, ctypes.c_int64)


class _Weights(NamedTuple):
    dtype: str
    shape: tuple[int, ...]


class _Program(NamedTuple):
    run: Callable[..., None]
    scratch_bytes: int
    owner: Any
    """Of the memory that the code lies in."""


class Compiled:
    """Maps contiguous float32 rows of `length` to rows of `outputs`, without the interpreter lock.

    Arrays among the `settings` reach the kernel as `Memory`, and the rest as they are.
    """

    def __init__(self, kernel: Kernel, length: int, outputs: int, **settings: Any) -> None:
        arrays = {name: each for name, each in settings.items() if isinstance(each, np.ndarray)}
        shapes = {name: _Weights(each.dtype.name, each.shape) for name, each in arrays.items()}
        self._program = _load(kernel, length, outputs, tuple((settings | shapes).items()))
        self._weights = list(arrays.values())
        self._addresses = np.array([each.ctypes.data for each in self._weights], np.uint64)

    def __call__(self, rows: Array, out: Array) -> None:
        run, scratch_bytes, _ = self._program
        run(rows, out, self._addresses, np.empty(scratch_bytes, np.uint8), len(rows))


@cache
def _load(kernel: Kernel, *arguments: Any) -> _Program:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    platform = binding.get_process_triple(), LEVEL, binding.llvm_version_info, object.__basicsize__
    name = disk.entry(kernel.__name__, disk.digest(Path(__file__).parent), platform, arguments)
    if (code := disk.read(name)) is None:
        code = _compile(copy_context().run(_trace, kernel, *arguments))
        disk.write(name, code)
    owner = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    owner.add_object_file(binding.ObjectFileRef.from_data(code))
    owner.finalize_object()
    scratch_bytes = ctypes.c_int64.from_address(owner.get_global_value_address("scratch_bytes"))
    return _Program(_Run(owner.get_function_address("run")), scratch_bytes.value, owner)


def _trace(kernel: Kernel, length: int, outputs: int, settings: tuple[tuple[str, Any], ...]) -> Any:
    module = ir.Module()
    prototype = ir.FunctionType(ir.VoidType(), [*[BYTE.as_pointer()] * _ARRAYS, INDEX])
    function = ir.Function(module, prototype, "run")
    function.attributes.add("nounwind")
    allocations, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(allocations).branch(body)
    BUILDER.set(ir.IRBuilder(body))

    *arrays, count = function.args
    rows, out, addresses, spare = map(_data_address, arrays)
    arena = Arena(_memory((spare + (LINE_BYTES - 1)) & -LINE_BYTES, BYTE, 0))
    ARENA.set(arena)
    named = dict(settings)
    for place, name in enumerate([name for name, each in settings if isinstance(each, _Weights)]):
        dtype, shape = named[name]
        named[name] = _memory(_memory(addresses, INDEX, 0)[place], _KINDS[dtype], *shape)
    kernel(_memory(rows, FLOAT, 0, length), _memory(out, FLOAT, 0, outputs), Value(count), **named)
    BUILDER.get().ret_void()

    scratch_bytes = ir.GlobalVariable(module, INDEX, "scratch_bytes")
    scratch_bytes.initializer = INDEX(arena.used_bytes + LINE_BYTES)
    return module


def _data_address(array: Any) -> Value:
    """As NumPy's `PyArray_DATA` finds it. Asking in Python would take longer than a small call."""
    return Memory(array, BYTE, 0).part(object.__basicsize__).view(INDEX)[0]


def _memory(address: Value, kind: Any, *shape: int) -> Memory:
    return Memory(BUILDER.get().inttoptr(*address.parts, BYTE.as_pointer()), kind, *shape)


def _compile(traced: Any) -> bytes:
    """With few of LLVM's passes: a kernel is already unrolled and vectorised."""
    machine = _machine()
    traced.triple, traced.data_layout = machine.triple, str(machine.target_data)
    module = binding.parse_assembly(str(traced), binding.create_context())
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    code: bytes = machine.emit_object(module)
    return code


def _machine() -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    features = ",".join(f"+{feature}" for feature in LEVEL.features)
    return target.create_target_machine(features=features, opt=2, jit=True)
