"""Beyond one server: replicas behind a proxy, TLS, restricted control, and the manifests."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import kubernetes_validate
import pytest
import yaml

from cleann_backend import CleannError
from cleann_backend.cli import run
from cleann_backend.triton.deployment import Deployment, StageSettings
from cleann_backend.triton.repository import export
from tests.triton.serving import PATIENCE, Traffic, agree, eventually, gone, running

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture
def repository(shield_path, tmp_path):
    export(
        shield_path,
        tmp_path / "models",
        "signs",
        Deployment(layout="fused", hurry_after_seconds=PATIENCE),
    )
    return tmp_path / "models"


@contextmanager
def haproxy(first, second):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        addresses = {"LISTEN": f"fd@{listener.fileno()}", "FIRST": first, "SECOND": second}
        command = [shutil.which("haproxy"), "-f", DEPLOY / "haproxy.cfg"]
        with subprocess.Popen(command, env=addresses, pass_fds=[listener.fileno()]) as proxy:
            try:
                yield f"127.0.0.1:{listener.getsockname()[1]}"
            finally:
                proxy.terminate()


@pytest.mark.needs("haproxy")
def test_a_replica_killed_under_load_costs_no_answer_and_leaves_no_process(
    repository, shield, batch
):
    with (
        running(repository) as first,
        running(repository) as second,
        haproxy(first.server.grpc_address, second.server.grpc_address) as address,
        Traffic(f"grpc://{address}/signs", batch[:8], retries=3) as traffic,
    ):
        eventually(lambda: all(s.statistics("signs").inference_count for s in (first, second)))
        stubs = first.processes("signs")
        # Stopped first, so that it is sure to die with a request in hand.
        os.kill(first.server.pid, signal.SIGSTOP)
        time.sleep(1)
        os.kill(first.server.pid, signal.SIGKILL)
        traffic.go_on(20)
    expected = shield.predict(batch[:8])
    assert traffic.errors == []
    assert all(agree(answer, expected) for answer in traffic.answers)
    eventually(lambda: stubs and all(map(gone, stubs)))


@pytest.mark.needs("openssl")
def test_tls_keeps_out_a_plain_client(repository, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    subject = ["-subj", "/CN=triton", "-addext", "subjectAltName=IP:127.0.0.1"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True)
    flags = [f"--grpc-server-cert={certificate}", f"--grpc-server-key={key}"]
    with running(repository, "--grpc-use-ssl=true", "--allow-http=false", *flags) as site:
        secure = site.url("signs").replace("grpc:", "grpcs:")
        # gRPC reads its roots once a process.
        trusting = os.environ | {"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH": str(certificate)}
        command = [sys.executable, "-m", "cleann_backend.cli", "health", secure, "--timeout=60"]
        subprocess.run(command, env=trusting, check=True)
        for url in (site.url("signs"), secure):
            with pytest.raises(CleannError, match="failed to connect"):
                run(["health", url])


def test_restricted_model_control_needs_the_header_and_inference_does_not(shield_path, tmp_path):
    restriction = "--grpc-restricted-protocol=model-repository:admin=sesame"
    with running(tmp_path / "models", "--model-control-mode=explicit", restriction) as site:
        command = ["export", shield_path, "--repository", site.repository, "--name", "signs"]
        command += ["--layout", "fused", "--server", site.url()]
        with pytest.raises(CleannError, match="restricted"):
            run(command)
        assert list(site.repository.iterdir()) == []
        run([*command, "--header", "triton-grpc-protocol-admin=sesame"])
        run(["health", site.url("signs"), "--timeout", 60])


@pytest.mark.parametrize(
    "file",
    [*sorted(DEPLOY.glob("kubernetes/*")), DEPLOY / "defend" / "deployment.yaml"],
    ids=lambda file: f"{file.parent.name}/{file.name}",
)
def test_manifests_follow_their_schemas(file):
    for manifest in yaml.safe_load_all(file.read_text()):
        kubernetes_validate.validate(manifest, "1.34", strict=True)
        manifest["spec"]["misspelt"] = 1
        with pytest.raises(kubernetes_validate.ValidationError, match="misspelt"):
            kubernetes_validate.validate(manifest, "1.34", strict=True)


def test_patched_replicas_poll_the_repository_that_defend_writes():
    files = ("kubernetes/deployment.yaml", "defend/replicas.patch.yaml", "defend/deployment.yaml")
    replicas, patch, defend = (
        list(yaml.safe_load_all((DEPLOY / f).read_text()))[-1] for f in files
    )
    replicas["spec"]["template"]["spec"] = pod = patch["spec"]["template"]["spec"]
    kubernetes_validate.validate(replicas, "1.34", strict=True)
    model = defend["spec"]["template"]["spec"]["containers"][0]["args"][2]
    assert f"--model-repository={Path(model).parent}" in pod["containers"][0]["args"]


def pod_of(file):
    return list(yaml.safe_load_all((DEPLOY / file).read_text()))[-1]["spec"]["template"]["spec"]


@pytest.mark.parametrize("file", ["defend/deployment.yaml", "defend/replicas.patch.yaml"])
def test_a_new_pod_leaves_the_polled_files_alone(file):
    assert pod_of(file)["securityContext"]["fsGroupChangePolicy"] == "OnRootMismatch"


def test_a_replica_is_ready_all_through_a_switch_and_not_without_its_shield(polling, shield_path):
    def is_ready():
        try:
            urlopen(f"http://{polling.server.http_address}{path}", timeout=PATIENCE).close()
        except HTTPError:
            return False
        return True

    [container] = pod_of("kubernetes/deployment.yaml")["containers"]
    [name] = [each["value"] for each in container["env"] if each["name"] == "SHIELD"]
    path = container["readinessProbe"]["httpGet"]["path"].replace(f"/{name}/", "/probed/")
    assert not is_ready()
    polling.deploy(shield_path, "probed", layout="fused", drop_in=True)
    with ThreadPoolExecutor() as pool:
        switch = pool.submit(
            polling.deploy, shield_path, "probed", layout="fused", drop_in=True, max_queue=7
        )
        while not wait([switch], timeout=0.05).done:
            assert is_ready()
    switch.result()


def test_the_container_takes_a_full_batch_of_photographs_over_http():
    for file in (DEPLOY / "Dockerfile", DEPLOY / "kubernetes" / "deployment.yaml"):
        limit = int(re.search(r"--http-max-input-size=(\d+)", file.read_text())[1])
        assert limit > StageSettings().max_batch_size * 3 * 224 * 224 * 4


def test_the_dockerfile_copies_files_that_exist():
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    sources = [word for line in lines if line.startswith("COPY") for word in line.split()[1:-1]]
    assert [word for word in sources if not (DEPLOY.parent / word).exists()] == ["${MODELS}"]
