"""Shows the doubtful inputs, and a few others, to the witness's stronger encoder."""

import hashlib

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.stages import probes
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.chunks import on_images
from cleann_backend.stages.forms import at_one_size, to_planes, to_rows
from cleann_backend.stages.hearing import hearing
from cleann_backend.stages.runtime import Runtime
from cleann_backend.witness.hard_look import HardLook

VALUES_HASHED = 256


class HardLooker:
    def __init__(self, blueprint: Blueprint, look: HardLook, runtime: Runtime) -> None:
        self._blueprint, self._look, self._spec = blueprint, look, blueprint.victim.spec
        self._watched = [e.target for e in blueprint.known_triggers if e.guards and not e.suffices]
        embed = hearing(blueprint, look.encoder, look.witness, runtime)
        observe = look.witness.observer(runtime.engine)
        self._look_at = on_images(lambda b: observe(embed(to_planes(b, self._spec))), runtime)
        # The weights follow from the fit images, which neither the supplier nor a client has.
        self._key = hashlib.blake2b(look.witness.weights.tobytes()).digest()
        self._places = np.random.default_rng(list(self._key)).random(VALUES_HASHED)
        # A device that cannot run it must say so now, and not inside a request.
        self.evidence(np.zeros((1, *self._spec.input.shape), self._spec.input.dtype))
        if probes.are_called_for(blueprint, runtime):
            probes.check_hard_look(blueprint, self.evidence)

    def wanted(self, batch: Array, evidence: Array, logits: Array) -> Array:
        """Which inputs are doubtful, drawn, or given a class that only its guard can protect."""
        blueprint, quick = self._blueprint, self._blueprint.witness
        assert quick is not None
        own = blueprint.image_panel.part(evidence, quick)
        surprise = quick.judge(own, logits)["surprise"]
        wanted = ~(surprise <= self._look.doubt) | self._drawn(batch)
        if self._watched:
            wanted |= np.isin(logits.argmax(axis=1), self._watched)
        return wanted

    def revised(self, batch: Array, evidence: Array, rows: Array) -> Array:
        """`evidence`, in which the witness's part of these rows is the stronger encoder's."""
        evidence, quick = evidence.copy(), self._blueprint.witness
        assert quick is not None
        self._blueprint.image_panel.part(evidence, quick)[rows] = self.evidence(batch[rows])
        return evidence

    def evidence(self, batch: Array) -> Array:
        return self._look_at(at_one_size(batch, self._spec))

    def _drawn(self, batch: Array) -> Array:
        """By a keyed hash: no client can foresee it, and an input always gets the same answer."""
        places = (self._places * batch[0].size).astype(np.int64)
        digests = [
            hashlib.blake2b(values.tobytes(), key=self._key, digest_size=4).digest()
            for values in to_rows(batch).take(places, axis=1)
        ]
        return np.frombuffer(b"".join(digests), ">u4") < self._look.drawn * 2**32
