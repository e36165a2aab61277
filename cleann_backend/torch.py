"""A shield as a PyTorch module, to stand where the victim stood."""

from math import prod
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch

from cleann_backend.errors import InputError
from cleann_backend.shield import Prediction, Shield

__all__ = ["ShieldedModule"]

_LOGITS = ("logits", "output_logits")
"""What a Hugging Face model's scores are called, once exported or converted."""


class ClassifierOutput(dict[str, torch.Tensor]):
    """Gives its logits by attribute, by key and by position, as Hugging Face's outputs do."""

    loss = hidden_states = attentions = None

    @property
    def logits(self) -> torch.Tensor:
        return self["logits"]

    def to_tuple(self) -> tuple[torch.Tensor, ...]:
        return tuple(self.values())

    def __getitem__(self, key: str | int | slice) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self.to_tuple()[key]


class ShieldedModule(torch.nn.Module):
    """Takes the victim's input and gives its output, with triggers stopped.

    It is for inference: it has no parameters, and no gradient flows through it.

    Parameters
    ----------
    shield
        From `Shield.fit` or `Shield.load`.

    Examples
    --------
    >>> model = ShieldedModule(Shield.load("shield"))
    >>> model(torch.zeros(2, 1, 28, 28)).shape
    torch.Size([2, 10])
    """

    def __init__(self, shield: Shield) -> None:
        super().__init__()
        if not isinstance(shield, Shield):
            raise InputError(
                f"ShieldedModule wraps a Shield, not {type(shield).__name__}: "
                "get one from Shield.fit(module, images) or Shield.load(path)"
            )
        self.shield = shield
        self.eval()

    @property
    def config(self) -> SimpleNamespace:
        """The class names, where a Hugging Face model keeps them."""
        spec = self.shield.blueprint.victim.spec
        names = dict(enumerate(spec.class_names or (f"LABEL_{n}" for n in range(spec.classes))))
        numbers = {name: number for number, name in names.items()}
        return SimpleNamespace(id2label=names, label2id=numbers, num_labels=prod(spec.output.shape))

    @torch.compiler.disable
    def forward(
        self,
        batch: torch.Tensor | None = None,
        *,
        pixel_values: torch.Tensor | None = None,
        return_dict: bool | None = None,
    ) -> Any:
        """The victim's kind of output, on the device of `batch`.

        A batch in another precision than the victim's gets its output in that precision.
        Called by keyword, as a Hugging Face model is, it answers as one does.
        """
        given = pixel_values if batch is None else batch
        if given is None or (batch is not None and pixel_values is not None):
            raise InputError("give the batch once: by position, or as pixel_values")
        output = torch.from_numpy(self.predict(given).output)
        dtype = output.dtype if given.dtype == self._input_type else given.dtype
        output = output.to(given.device, dtype)
        if return_dict is False:
            return (output,)
        if return_dict or pixel_values is not None:
            return ClassifierOutput(logits=output)
        if self.shield.blueprint.victim.spec.output.name in _LOGITS:
            output.logits = output.detach()  # type: ignore[attr-defined]
        return output

    def predict(self, batch: torch.Tensor) -> Prediction:
        """The output with the label, verdict, score and mask, as NumPy arrays."""
        if not isinstance(batch, torch.Tensor):
            raise InputError(f"the batch must be a torch.Tensor, not {type(batch).__name__}")
        if torch.jit.is_tracing():
            # A trace would record this batch's answers as constants, and give them for ever.
            raise InputError("a shield cannot be traced: use `cleann export` to deploy it")
        wanted = self._input_type
        if batch.is_floating_point() and wanted.is_floating_point:
            batch = batch.to(wanted)
        elif batch.dtype != wanted:
            raise InputError(f"the victim takes {wanted}, but the batch is {batch.dtype}")
        return self.shield.predict(np.ascontiguousarray(batch.numpy(force=True)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A shield never changes, so copies share it."""
        return type(self)(self.shield)

    @property
    def _input_type(self) -> torch.dtype:
        return getattr(torch, self.shield.blueprint.victim.spec.input.dtype)
