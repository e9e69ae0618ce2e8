"""The Helm chart, as Helm, a Kubernetes API server and tripcast's commands read it. No pod runs."""

import subprocess
from importlib import import_module

import pytest
import trustme
import yaml
from click.testing import CliRunner

from tests.deploy.api_server import api_server
from tests.deploy.stack import ROOT, plain_environment, program
from tripcast.agents.settings import USUAL_WORKER_PORT

CHART = ROOT / "deploy" / "helm" / "tripcast"
EXAMPLE = "--values", CHART.with_name("example-values.yaml")
LEAST = "--set", "image.repository=tripcast,image.tag=v1,settings.broker=k:9092,tokenSecret.name=t"


def helm(*arguments):
    # With no kubeconfig, Helm knows of no cluster to ask.
    env = plain_environment() | {"KUBECONFIG": str(CHART / "none")}
    return subprocess.run([program("helm"), *arguments], env=env, capture_output=True, text=True)


def rendered(*values, release="fleet"):
    done = helm("template", release, CHART, "--namespace", "vans", *values)
    assert done.returncode == 0, done.stderr
    return [each for each in yaml.safe_load_all(done.stdout) if each]


def pod_templates(objects):
    workloads = (each for each in objects if "template" in each.get("spec", {}))
    return {each["metadata"]["name"]: each["spec"]["template"] for each in workloads}


@pytest.mark.parametrize("values", [(), EXAMPLE], ids=["defaults", "example"])
def test_helm_lint_passes(values):
    done = helm("lint", "--strict", CHART, *values)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_api_server_admits_every_object_and_pod_under_the_restricted_policy(tmp_path):
    with api_server(tmp_path) as kubectl:
        for setting_up in (
            "create namespace vans",
            "label namespace vans pod-security.kubernetes.io/enforce=restricted",
            "create serviceaccount default --namespace vans",
        ):
            assert kubectl(*setting_up.split()).returncode == 0

        def dry_run(objects):
            flags = "--dry-run=server", "--validate=strict", "--warnings-as-errors"
            given = yaml.safe_dump_all(objects)
            return kubectl("create", *flags, "--namespace", "vans", "-f", "-", given=given)

        for values, release in ((LEAST, "r" * 40), (EXAMPLE, "fleet")):
            objects = rendered(*values, release=release)
            # The server checks a StatefulSet's mounts, and enforces the policy, only on its pods.
            pods = []
            for name, template in pod_templates(rendered(*values, release=release)).items():
                if name.endswith("worker"):
                    claim = {"name": "data", "persistentVolumeClaim": {"claimName": "data-0"}}
                    template["spec"]["volumes"].append(claim)
                template["metadata"]["name"] = name
                pods.append({"apiVersion": "v1", "kind": "Pod", **template})
            done = dry_run(objects + pods)
            assert done.returncode == 0, done.stderr
            assert done.stdout.count("(server dry run)") == len(objects) + len(pods)
        pods[0]["spec"]["securityContext"]["runAsUser"] = 0
        assert "violates PodSecurity" in dry_run(pods[:1]).stderr


def test_each_command_takes_what_its_pod_is_given(tmp_path, monkeypatch):
    objects = rendered(*EXAMPLE, "--set-json", "worker.settings.max_held_events=1000000")
    maps = {each["metadata"]["name"]: each["data"] for each in objects if "data" in each}
    (tmp_path / "kafka-ca").mkdir()
    trustme.CA().cert_pem.write_to_path(tmp_path / "kafka-ca" / "ca.crt")
    (tmp_path / "zones").mkdir()
    (tmp_path / "zones" / "zones.geojson").write_text('{"type":"FeatureCollection","features":[]}')
    given = {}
    for name, template in pod_templates(objects).items():
        (container,) = template["spec"]["containers"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        config = tmp_path / f"{name}.toml"
        config.write_text(maps[name]["tripcast.toml"].replace("/etc/tripcast/files", str(tmp_path)))
        env = {
            each["name"]: each.get("value")
            or "{name}:{key}".format(**each["valueFrom"]["secretKeyRef"])
            for each in container["env"]
        }
        (verb,) = container["args"]
        command = getattr(import_module(f"tripcast.cli.{verb}"), verb)
        monkeypatch.setattr(command, "callback", lambda **groups: groups)
        how = {"catch_exceptions": False, "standalone_mode": False}
        done = CliRunner().invoke(command, env=env | {"TRIPCAST_CONFIG": str(config)}, **how)
        groups = (done.return_value[group] for group in command.groups)
        given[name] = {key: value for group in groups for key, value in group}
    assert given.keys() == {
        f"fleet-{n}" for n in ("worker", "dashboard", "topics", "bridge-traccar")
    }
    worker, topics = given["fleet-worker"], given["fleet-topics"]
    assert (worker["worker_port"], worker["standby_replicas"]) == (USUAL_WORKER_PORT, 1)
    assert worker["max_held_events"] == 1_000_000
    assert "fleet-worker.vans.svc" in worker["allowed_host"]
    assert "fleet.example.com" in given["fleet-dashboard"]["allowed_host"]
    assert worker["token"].get_secret_value() == "tripcast-token:token"
    assert worker["sasl_password"].get_secret_value() == "kafka-tripcast:password"
    assert topics["sasl_password"].get_secret_value() == "kafka-admin:password"
    assert topics["partitions"] == 12


@pytest.mark.parametrize(("given", "made"), [("", ["fleet-dashboard"]), ("mine", [])])
def test_the_dashboards_history_is_always_on_a_volume(given, made):
    objects = rendered(*LEAST, "--set", f"dashboard.indexClaim={given}")
    claims = [each for each in objects if each["kind"] == "PersistentVolumeClaim"]
    assert [each["metadata"]["name"] for each in claims] == made
    volume = {"name": "data", "persistentVolumeClaim": {"claimName": given or made[0]}}
    assert volume in pod_templates(objects)["fleet-dashboard"]["spec"]["volumes"]


def test_a_changed_setting_replaces_only_the_pods_that_have_it():
    before = pod_templates(rendered(*LEAST))
    after = pod_templates(rendered(*LEAST, "--set", "worker.settings.cache_mib=512"))
    assert [name for name in before if before[name] != after[name]] == ["fleet-worker"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("settings.broker=", "set settings.broker"),
        ("tokenSecret.name=", "set tokenSecret.name"),
        ("settings.sasl-password=x", "give it under secretSettings"),
        ("bridges.a.settings.oauth_client_secret=x", "give it under secretSettings"),
        ("worker.settings.data_dir=/x", "the chart sets data_dir itself"),
        ("worker.replica=3", "replica"),
    ],
)
def test_a_wrong_value_is_refused_by_name(value, cause):
    done = helm("template", "fleet", CHART, *LEAST, "--set", value)
    assert done.returncode == 1
    assert cause in done.stderr
