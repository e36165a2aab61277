"""ONNX Runtime's execution providers as users give them: each a name, or a name with options."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from cleann_backend.errors import InputError

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
ON_GPUS = (CUDA, TENSORRT)
EXACT_CUDA = {"use_tf32": 0, "cudnn_conv_algo_search": "HEURISTIC"}
"""For our own graphs. By default, cuDNN would time its kernels anew for each size of batch."""
PADDED_SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
"""On CUDA, a batch is filled up to one of these: `padding.py` says why."""

Options: TypeAlias = Mapping[str, Any]
Providers: TypeAlias = Sequence[str | Mapping[str, Options] | tuple[str, Options]]
"""The best first. One with options is `{name: options}`, or ONNX Runtime's `(name, options)`."""


def by_name(providers: Providers | None) -> dict[str, Options]:
    found: dict[str, Options] = {}
    for entry in [providers] if isinstance(providers, str) else providers or [CPU]:
        match list(entry.items()) if isinstance(entry, Mapping) else [entry]:
            case [str(name)] | [(str(name), None)]:
                found[name] = {}
            case [(str(name), Mapping() as options)]:
                found[name] = options
            case _:
                raise InputError(
                    f"{entry!r} is no provider: give a name, or one such as "
                    f"{{{CUDA}: {{device_id: 1}}}}"
                )
    return found


def best_provider(providers: Providers | None) -> str:
    return next(iter(by_name(providers)))


def is_on_a_device(providers: Providers | None) -> bool:
    return best_provider(providers) != CPU


def is_on_a_gpu(providers: Providers | None) -> bool:
    return best_provider(providers) in ON_GPUS


def is_on_cuda(providers: Providers | None) -> bool:
    return best_provider(providers) == CUDA


def padded_sizes(most: int) -> list[int]:
    return [size for size in PADDED_SIZES if size <= most]


def on_gpu(providers: Providers, device_id: int) -> Providers:
    """Each would take the first GPU otherwise."""
    return [
        (name, {**options, "device_id": device_id} if name in ON_GPUS else options)
        for name, options in by_name(providers).items()
    ]


def in_full_precision(providers: Providers | None) -> Providers:
    """For our own graphs: fewer bits change which atoms OMP takes, and so move the thresholds."""
    named = by_name(providers)
    if is_on_a_gpu(providers):
        device = {"device_id": next(iter(named.values())).get("device_id", 0)}
        return [(CUDA, {**device, **named.get(CUDA, {}), **EXACT_CUDA})]
    return list(named.items())
