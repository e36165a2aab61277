"""Drive a real Triton server from the outside, as its clients and its operators do."""

import re
import signal
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from urllib.request import urlopen

import numpy as np
import psutil
import tritonclient.grpc as grpc
import tritonclient.http as http
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.stages import wiring
from cleann_backend.triton.client import Control, RemoteShield
from cleann_backend.triton.contract.ports import tensors_given
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server

PROTOCOLS = {"grpc": grpc, "http": http}
QUICK_START = "--disable-auto-complete-config"
PATIENCE = 120
"""Seconds. No test waits this long unless it is about to fail."""


class Site:
    """A running server, and the repository that it reads."""

    def __init__(self, server, repository):
        self.server, self.repository = server, repository
        self.client = grpc.InferenceServerClient(server.grpc_address)

    def url(self, name=""):
        return f"grpc://{self.server.grpc_address}/{name}"

    def deploy(self, shield, name, like=None, drop_in=False, model_version=None, **settings):
        """A slow machine is no flood, so no second look is hurried for its wait."""
        deployment = Deployment(hurry_after_seconds=PATIENCE, **settings)
        options = {"servers": [Control(self.url())], "like": like, "drop_in": drop_in}
        options["model_version"] = model_version
        return export(shield, self.repository, name, deployment, **options)

    def unload(self, name):
        for model in self.ready_models(name):
            self.client.unload_model(model)

    def evidence(self, name, shield, batch):
        """What the aggregator is given for `batch`."""
        *upstream, aggregator = shield.blueprint.steps

        def call(step, inputs):
            sent = {step.inputs[port]: values for port, values in inputs.items()}
            result = self.infer(self.stage(name, step.stage), sent)
            return {tensor: result.as_numpy(tensor) for tensor in step.outputs}

        tensors = wiring.run(upstream, call, {wiring.INPUT: batch})
        return {tensor: tensors[tensor] for tensor in tensors_given([aggregator])}

    def predict(self, name, batch):
        with RemoteShield(self.url(name), retries=0) as shield:
            return shield.predict(batch)

    def infer(self, model, tensors, outputs=None, protocol="grpc", request_id=""):
        api = PROTOCOLS[protocol]
        inputs = []
        for name, values in tensors.items():
            inputs.append(api.InferInput(name, values.shape, np_to_triton_dtype(values.dtype)))
            inputs[-1].set_data_from_numpy(values)
        asked = outputs and [api.InferRequestedOutput(name) for name in outputs]
        with api.InferenceServerClient(self.server.addresses[protocol]) as client:
            limit = {"client_timeout": PATIENCE} if protocol == "grpc" else {}
            return client.infer(model, inputs, outputs=asked, request_id=request_id, **limit)

    def ready_models(self, prefix):
        index = self.client.get_model_repository_index().models
        return sorted(m.name for m in index if m.state == "READY" and m.name.startswith(prefix))

    def stage(self, name, stage):
        (model,) = self.ready_models(f"{name}_{stage}_")
        return model

    def processes(self, model):
        found = []
        for child in psutil.Process(self.server.pid).children():
            try:
                found += [child] if any(f"/{model}/" in word for word in child.cmdline()) else []
            except psutil.NoSuchProcess:
                continue
        return found

    def statistics(self, model):
        return self.client.get_inference_statistics(model).model_stats[0]

    def metrics_page(self):
        with urlopen(f"http://{self.server.metrics_address}/metrics") as page:
            return page.read().decode()

    def metric(self, name, shield, by="shield"):
        """The sum over processes, for each value of one label."""
        totals = Counter()
        for labels, value in re.findall(rf"^{name}{{(.*)}} (\S+)$", self.metrics_page(), re.M):
            labels = dict(re.findall(r'(\w+)="([^"]*)"', labels))
            if labels["shield"] == shield:
                totals[labels[by]] += float(value)
        return totals


@contextmanager
def running(repository, *flags):
    repository.mkdir(exist_ok=True)
    with Server(repository, flags=[QUICK_START, "--exit-timeout-secs=3", *flags]) as server:
        try:
            yield Site(server, repository)
        finally:
            print(server.log()[-5000:])  # pytest shows it if the server has died under a test.


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.1)


def agree(answer, expected):
    """Sums are ordered by batch size, so scores and outputs may differ in their last digits."""
    return (
        np.array_equal(answer.verdict, expected.verdict)
        and np.array_equal(answer.label, expected.label)
        and np.array_equal(answer.mask, expected.mask)
        and np.allclose(answer.score, expected.score, rtol=1e-3)
        and np.allclose(answer.output, expected.output, rtol=1e-3, atol=1e-2)
    )


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Load:
    """Clients that ask again and again, and keep every answer and error.

    Each of `clients` runs in its own thread: given an `ExitStack`, it connects and gives its call.
    """

    def __init__(self, *clients):
        self.answers, self.errors = [], []
        self._done = threading.Event()
        self._threads = [threading.Thread(target=self._send, args=[each]) for each in clients]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        self.go_on()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def go_on(self, requests=10):
        goal = len(self.answers) + len(self.errors) + requests
        eventually(lambda: len(self.answers) + len(self.errors) >= goal)

    def _send(self, client):
        deadline = time.monotonic() + 5 * PATIENCE
        with ExitStack() as stack:
            ask = client(stack)
            while not self._done.wait(0.05) and time.monotonic() < deadline:
                try:
                    self.answers.append(ask())
                except Exception as error:
                    self.errors.append(error)


class Traffic(Load):
    """Two `RemoteShield`s that send `batch`."""

    def __init__(self, url, batch, retries=0):
        remotes = [RemoteShield(url, retries=retries) for _ in range(2)]
        super().__init__(*(partial(self._asking, remote, batch) for remote in remotes))

    @staticmethod
    def _asking(remote, batch, stack):
        return partial(stack.enter_context(remote).predict, batch)
