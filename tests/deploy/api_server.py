"""A real Kubernetes API server on loopback. It has no nodes or controllers, so nothing runs."""

import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager

import trustme
import yaml

from tests.deploy.stack import program
from tests.support.commands import wait_until
from tests.support.kafka_broker import unused_port


@contextmanager
def api_server(folder):
    """Yields a function that runs `kubectl` against it."""
    etcd, server, client = map(program, ("etcd", "kube-apiserver", "kubectl"))
    store, peers = (f"http://127.0.0.1:{unused_port()}" for _ in range(2))
    port = unused_port()
    _write_credentials(folder, f"https://127.0.0.1:{port}")
    pem = folder / "server.pem"
    commands = {
        etcd: {
            "data-dir": folder / "etcd",
            "listen-client-urls": store,
            "advertise-client-urls": store,
            "listen-peer-urls": peers,
            "initial-advertise-peer-urls": peers,
            "initial-cluster": f"default={peers}",
        },
        server: {
            "etcd-servers": store,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": port,
            "tls-cert-file": pem,
            "tls-private-key-file": pem,
            "token-auth-file": folder / "tokens.csv",
            "service-account-issuer": "https://127.0.0.1",
            "service-account-key-file": pem,
            "service-account-signing-key-file": pem,
            "service-cluster-ip-range": "10.0.0.0/24",
        },
    }

    def kubectl(*arguments, given=None):
        own = "--kubeconfig", folder / "kubeconfig", "--cache-dir", folder / "cache"
        return subprocess.run(
            [client, *own, *arguments], input=given, capture_output=True, text=True, timeout=120
        )

    with ExitStack() as stack:
        log, processes = stack.enter_context((folder / "log").open("wb")), []
        for name, flags in commands.items():
            command = [name, *(f"--{flag}={value}" for flag, value in flags.items())]
            env = {"PATH": os.environ["PATH"]}
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, env=env))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)

        def is_ready():
            assert all(each.poll() is None for each in processes), (folder / "log").read_text()
            return kubectl("get", "--raw", "/readyz").returncode == 0

        wait_until(is_ready, "the API server", timeout=200)
        yield kubectl


def _write_credentials(folder, url):
    authority, token = trustme.CA(), secrets.token_hex()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    cluster = {"server": url, "certificate-authority": str(folder / "ca.pem")}
    config = {
        "clusters": [{"name": "own", "cluster": cluster}],
        "users": [{"name": "own", "user": {"token": token}}],
        "contexts": [{"name": "own", "context": {"cluster": "own", "user": "own"}}],
        "current-context": "own",
    }
    (folder / "kubeconfig").write_text(yaml.safe_dump(config))
