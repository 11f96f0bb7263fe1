"""A real Kubernetes API server on loopback. It has no kubelet, so no pod runs."""

import ssl
from contextlib import contextmanager

import httpx
import yaml

from tests.support.certificates import certificate
from tests.support.processes import eventually, free_port, program, running

TOKEN = "test-token"


@contextmanager
def api_server(folder):
    """Gives a client, and the file that tells helm how to reach it."""
    etcd, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    ours, key = certificate(folder, "localhost")
    (folder / "tokens.csv").write_text(f"{TOKEN},admin,admin,system:masters\n")
    store = {
        "data-dir": folder / "etcd",
        "listen-client-urls": etcd,
        "advertise-client-urls": etcd,
        "listen-peer-urls": peer,
    }
    store |= {"initial-advertise-peer-urls": peer, "initial-cluster": f"default={peer}"}
    server = {"etcd-servers": etcd, "bind-address": "127.0.0.1", "advertise-address": "127.0.0.1", "secure-port": port}
    server |= {"tls-cert-file": ours, "tls-private-key-file": key, "token-auth-file": folder / "tokens.csv"}
    server |= {
        "service-account-key-file": ours,
        "service-account-signing-key-file": key,
        "service-account-issuer": "test",
    }
    server |= {
        "endpoint-reconciler-type": "none",
        "service-cluster-ip-range": "10.0.0.0/24",
        "disable-admission-plugins": "ServiceAccount",
    }
    url = f"https://127.0.0.1:{port}"
    config = {
        "clusters": [{"name": "test", "cluster": {"server": url, "certificate-authority": str(ours)}}],
        "users": [{"name": "test", "user": {"token": TOKEN}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(yaml.safe_dump(config))
    trust, login = ssl.create_default_context(cafile=ours), {"Authorization": f"Bearer {TOKEN}"}
    with (
        running([program("etcd"), *(f"--{name}={value}" for name, value in store.items())], folder / "etcd.log"),
        running(
            [program("kube-apiserver"), *(f"--{name}={value}" for name, value in server.items())], folder / "api.log"
        ) as process,
        httpx.Client(base_url=url, verify=trust, headers=login, trust_env=False, timeout=60) as client,
    ):
        eventually(
            lambda: process.poll() is not None or client.get("/readyz").is_success, "the API server is ready", 240
        )
        yield client, folder / "kubeconfig"
        process.kill()
