"""One request's way through a Python model: read it, let it in, compute it and answer it."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import triton_python_backend_utils as triton

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint
from cleann_backend.stages.forms import check_input
from cleann_backend.stages.judge import SCORE
from cleann_backend.stages.wiring import INPUT, REASON, VICTIM_OUTPUT, Call, Step, run
from cleann_backend.triton.backend.batches import joined
from cleann_backend.triton.backend.decider import Decider
from cleann_backend.triton.backend.queues import (
    Admission,
    RepairQueue,
    RequestQueue,
    bytes_of,
    give_back,
)
from cleann_backend.triton.contract.canary import is_canary
from cleann_backend.triton.contract.ports import BYTES_BATCHED, as_tensor
from cleann_backend.triton.contract.stored import ENCODED_INPUT, TICKET

_log = logging.getLogger(__name__)
_JUDGED = {"cleann_verdict", "cleann_score", "cleann_mask", REASON}


@dataclass(frozen=True)
class Service:
    blueprint: Blueprint
    steps: Sequence[Step]
    """Those that run here, but for the aggregator's."""
    call: Call
    outages: tuple[type[Exception], ...]
    """Errors that are no request's fault. To try each alone would be to wait again and again."""
    repair_queue: RepairQueue
    decider: Decider | None
    admission: Admission | None
    request_queue: RequestQueue[tuple[Any, Arrays]] | None
    watching: bool = False
    requests_apart: bool = False
    """The victim may mix the rows of a batch, so each request is computed alone."""
    check_native_stages: Callable[[], None] | None = None
    """For the aggregator of the native layout, which is the only Python that a request meets."""

    def admit(self, given: Arrays) -> Arrays:
        """One request's tensors, if they are fit to share a batch with others."""
        if ENCODED_INPUT in given:
            return self._decode(given[ENCODED_INPUT].ravel().tolist())
        if self.admission and TICKET in given:
            self.admission.leave(given[TICKET])
        if self.check_native_stages:
            self.check_native_stages()
            self._check_unread(given)
        # An image that comes with the victim's answer has been checked on its way there.
        elif INPUT in given and VICTIM_OUTPUT not in given:
            # The old model answered NaN too, and a shield that only watches must not refuse it.
            check_input(given[INPUT], self.blueprint.victim.spec, finite=not self.watching)
        return given

    def ticket_for(self, given: Arrays) -> Arrays | None:
        """A ticket, if this is a request on its way into the ensemble."""
        if self.admission and len(given) == 1:
            return {TICKET: self.admission.enter(len(given[INPUT]), given[INPUT].nbytes)}
        return None

    def compute(self, given: Arrays) -> tuple[Arrays, Array | None]:
        """The outputs; or, if rows need a second look, what `conclude` takes and which they are."""
        tensors = run(self.steps, self.call, given)
        if not self.decider:
            return tensors, None
        judged = self.decider.aggregator.judged(tensors)
        slow = judged[SCORE] > 1
        return (judged, slow) if slow.any() else (self.conclude(judged, hurried=False), None)

    def ahead_of_verdicts(self, tensors: Arrays, asked: Collection[str]) -> Arrays | None:
        """The `asked` tensors, if no second look could change them."""
        if self.decider and self.decider.watching and _JUDGED.isdisjoint(asked):
            return self.decider.victims_own(tensors)
        return None

    def conclude(self, tensors: Arrays, hurried: bool) -> Arrays:
        return self.decider(tensors, hurried) if self.decider else tensors

    def release(self, tensors: Arrays) -> None:
        """Raise if the deployment answers these outputs with an error."""
        if self.decider:
            self.decider.release(tensors["cleann_verdict"])

    def _check_unread(self, given: Arrays) -> None:
        """Pixels that are not finite show in their evidence, so no others need be read."""
        images, spec = given[INPUT], self.blueprint.victim.spec
        spoiled = VICTIM_OUTPUT in given and not np.isfinite(given["image_evidence"]).all()
        check_input(images, spec, finite=spoiled and not self.watching)
        if images.shape[1:] != spec.input.shape:
            raise InputError(f"The native layout takes images of {list(spec.input.shape)} alone.")

    def _decode(self, files: list[bytes]) -> Arrays:
        from cleann_backend.images import decode_image, to_input  # No other model needs Pillow.

        preprocess, victim = self.blueprint.config.preprocess, self.blueprint.victim.spec
        inputs = []
        for index, content in enumerate(files):
            try:
                pixels = decode_image(content)
                inputs.append(to_input([pixels], preprocess, victim.input, victim.layout))
            except InputError as error:
                raise InputError(f"Image {index}: {error}") from error
        return {INPUT: np.concatenate(inputs)}


class Adapter:
    """Computes a batch once, and keeps one request's fault or delay from reaching the others.

    `names` goes from Triton's name for each tensor to ours, and `shapes` from an output's name
    to the shape that it has for one input. The outputs in `halved` are declared as float16.
    """

    def __init__(
        self,
        service: Service,
        names: Mapping[str, str],
        shapes: Mapping[str, list[int]],
        halved: Collection[str] = (),
    ) -> None:
        self._service, self._names, self._shapes = service, names, shapes
        self._halved = halved

    def answer(self, requests: list[Any]) -> list[Any]:
        """A response for each request, or None for one that is answered later."""
        request_queue = self._service.request_queue
        if not request_queue:
            return self._serve_now(requests)
        if request_queue.may_be_skipped and _is_one_image(requests):
            with request_queue.serving():
                return self._serve_now(requests)
        return self._accept(requests, request_queue)

    def _serve_now(self, requests: list[Any]) -> list[Any]:
        responses = self._serve(requests, self._read)
        return [responses[request] for request in requests]

    def _accept(
        self, requests: list[Any], request_queue: RequestQueue[tuple[Any, Arrays]]
    ) -> list[Any]:
        responses: list[Any] = []
        for request in requests:
            try:
                given = _copied(self._read(request))
                request_queue.add((request, given), _rows(given), bytes_of(given))
                responses.append(None)
            except Exception as error:
                responses.append(self._failure(error))
        if None in responses:
            request_queue.empty_into(self._serve_accepted)
        return responses

    def _serve_accepted(self, accepted: list[tuple[Any, Arrays]]) -> None:
        given = dict(accepted)
        for request, response in self._serve(list(given), given.__getitem__).items():
            if response is not None:
                _send(request, response)

    def _serve(self, requests: list[Any], read: Callable[[Any], Arrays]) -> dict[Any, Any]:
        responses, admitted = {}, {}
        for request in requests:
            try:
                given = self._service.admit(read(request))
                if ticket := self._service.ticket_for(given):
                    responses[request] = self._response([TICKET], ticket)
                elif decider := self._service.decider:
                    admitted[request] = decider.identified(given, _request_id(request))
                else:
                    admitted[request] = given
            except Exception as error:
                responses[request] = self._failure(error)
        if self._service.requests_apart:
            for request, given in admitted.items():
                responses.update(self._compute({request: given}))
        elif admitted:
            responses.update(self._compute(admitted))
        if sum(map(bytes_of, admitted.values())) > BYTES_BATCHED:
            give_back()
        return responses

    def _read(self, request: Any) -> Arrays:
        specs, given = self._service.blueprint.tensors, {}
        for port in request.inputs():
            tensor = self._names[port.name()]
            given[tensor] = as_tensor(port.as_numpy(), specs.get(tensor))
        return given

    def _compute(self, admitted: dict[Any, Arrays]) -> dict[Any, Any]:
        try:
            tensors, slow = self._service.compute(joined(list(admitted.values())))
        except Exception as error:
            if len(admitted) == 1 or isinstance(error, self._service.outages):
                return {request: self._failure(error) for request in admitted}
            return {
                request: self._compute({request: given})[request]
                for request, given in admitted.items()
            }
        responses, stop = {}, 0
        for request, given in admitted.items():
            start, stop = stop, stop + _rows(given)
            own = {tensor: rows[start:stop] for tensor, rows in tensors.items()}
            asked = request.requested_output_names()
            if slow is None:
                responses[request] = self._respond(asked, own)
            elif not slow[start:stop].any():
                responses[request] = self._conclude(asked, own, hurried=False)
            elif stop - start == 1 and is_canary(own[INPUT][0]):
                responses[request] = self._conclude(asked, own, hurried=True)
            else:
                responses[request] = self._defer(request, own)
        return responses

    def _defer(self, request: Any, tensors: Arrays) -> Any:
        """Queue a second look. Gives the response, or None if that has to wait for it."""
        asked, repair_queue, kept = (
            request.requested_output_names(),
            self._service.repair_queue,
            _copied(tensors),
        )
        try:
            early = self._service.ahead_of_verdicts(tensors, [self._names[name] for name in asked])
        except Exception as error:
            return self._failure(error)
        if early is None:
            repair_queue.add(
                lambda hurried: _send(request, self._conclude(asked, kept, hurried)), bytes_of(kept)
            )
            return None
        repair_queue.add(partial(self._conclude, (), kept), bytes_of(kept))
        return self._response(asked, early)

    def _conclude(self, asked: Collection[str], tensors: Arrays, hurried: bool) -> Any:
        try:
            return self._respond(asked, self._service.conclude(tensors, hurried))
        except Exception as error:
            return self._failure(error)

    def _respond(self, asked: Collection[str], tensors: Arrays) -> Any:
        try:
            self._service.release(tensors)
            return self._response(asked, tensors)
        except Exception as error:
            return self._failure(error)

    def _response(self, asked: Collection[str], tensors: Arrays) -> Any:
        return triton.InferenceResponse(
            [
                triton.Tensor(name, self._declared(name, tensors[self._names[name]]))
                for name in asked
                if self._names[name] in tensors
            ]
        )

    def _declared(self, name: str, rows: Array) -> Array:
        rows = rows.astype(np.float16) if name in self._halved else rows
        return _shaped(rows, self._shapes[name])

    def _failure(self, error: Exception) -> Any:
        """The client gets a message and a code, never a traceback."""
        if isinstance(error, InputError):
            code = triton.TritonError.INVALID_ARG
        elif isinstance(error, self._service.outages):
            code = triton.TritonError.UNAVAILABLE
        else:
            code = triton.TritonError.INTERNAL
            _log.error("A request failed", exc_info=error)
        return triton.InferenceResponse(error=triton.TritonError(str(error) or repr(error), code))


def _send(request: Any, response: Any) -> None:
    try:
        request.get_response_sender().send(response, triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
    except Exception as error:  # Others wait on this thread.
        _log.error("A response was not sent", exc_info=error)


def _request_id(request: Any) -> str:
    try:
        return request.request_id()
    except UnicodeDecodeError as error:  # Over HTTP, Triton takes any bytes.
        return error.object.decode(errors="backslashreplace")


def _is_one_image(requests: list[Any]) -> bool:
    return len(requests) == 1 and requests[0].inputs()[0].shape()[0] == 1


def _copied(tensors: Arrays) -> Arrays:
    """Triton may free a request's tensors once `answer` has returned."""
    return {tensor: rows.copy() for tensor, rows in tensors.items()}


def _rows(tensors: Arrays) -> int:
    return len(next(iter(tensors.values())))


def _shaped(rows: Array, shape: list[int]) -> Array:
    """The declared shape differs from the tensor's by no more than axes of length one."""
    return np.ascontiguousarray(rows if -1 in shape else rows.reshape(len(rows), *shape))
