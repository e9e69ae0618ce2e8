"""OAUTHBEARER on a real broker, with a token endpoint of our own, and `--kafka-option`."""

import base64
import gc
import json
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
import trustme
from pydantic import ValidationError

from tests.support.commands import wait_until
from tests.support.kafka import await_records, broker_or_skip
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import assert_same, direct_outcome, kafka_outcome
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess
from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.clients import aiokafka_config, connect, producer_config
from tripcast.streams.kafka.options import for_aiokafka
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.tokens import Token, TokenSource, token_source
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.registry.errors import RegistryUnavailableError
from tripcast.streams.registry.formats import Formats

SECRET = "sesame-for-the-client"
LIFETIME_S = 5
OIDC = {
    "security_protocol": "sasl_plaintext",
    "sasl_mechanism": "OAUTHBEARER",
    "oauth_client_id": "tripcast",
    "oauth_client_secret": SECRET,
    "oauth_scope": "kafka",
}


def unpadded(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


class Provider(BaseHTTPRequestHandler):
    """Gives unsigned tokens, which Kafka's own test validator accepts."""

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        self.server.login = login
        if self.server.is_down:
            return self._answer(503, {})
        if login != f"tripcast:{SECRET}" or form["grant_type"] != ["client_credentials"]:
            return self._answer(401, {"error": "invalid_client", "error_description": login})
        claims = {"sub": "tripcast", "scope": form["scope"][0], "exp": time.time() + LIFETIME_S}
        self.server.tokens.append(token := f"{unpadded({'alg': 'none'})}.{unpadded(claims)}.")
        return self._answer(200, {"access_token": token, "expires_in": LIFETIME_S})

    def do_GET(self):
        """Stands in for a registry that refuses, only to see what it is sent."""
        self.server.seen = self.headers
        self._answer(401, {"error_code": 401})

    def _answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(tls=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.tokens, server.is_down = [], False
        server.url = f"http://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def provider():
    with serving() as server:
        yield server


@pytest.fixture(scope="module")
def broker():
    module = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule"
    options = 'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka"'
    properties = {
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.oauth.oauthbearer.sasl.jaas.config": f"{module} required {options};",
        # With this, Kafka drops a connection whose token has expired.
        "connections.max.reauth.ms": 3_600_000,
    }
    with broker_or_skip(listeners={"OAUTH": "SASL_PLAINTEXT"}, properties=properties) as broker:
        yield broker


def signed_in(broker, provider, **changes):
    settings = OIDC | {"oauth_token_url": provider.url, "oauth_extension": ["logicalCluster=a"]}
    return unique_settings(broker.addresses["OAUTH"], **settings | changes)


def test_a_worker_outlives_its_tokens_and_their_provider_and_logs_no_secret(
    broker, provider, tmp_path
):
    kafka = signed_in(broker, provider, kafka_option=["client.id=mine", "fetch.max.bytes=2000000"])
    unsecured = KafkaSettings(
        **{k: v for k, v in kafka if "topic" in k}, app_id=kafka.app_id, broker=broker.address
    )
    ensure_topics(kafka, TopicSettings(partitions=2))
    days = [[it for name in "abcd" for it in commute(name, [day])] for day in range(3)]

    def feed(day):
        send(unsecured, days[day])
        await_records(unsecured, kafka.regret_topic, 8 * (day + 1))

    with WorkerProcess(kafka, tmp_path / "state", "--log-level", "debug") as worker:
        feed(0)
        issued = len(provider.tokens)
        wait_until(lambda: len(provider.tokens) >= issued + 3, "all of these tokens to expire")
        feed(1)
        assert worker.metric("failed_batches_total") == 0
        assert worker.metric("recovery_seconds_count") == 2
        provider.is_down, expired_s = True, time.time() + LIFETIME_S + 1
        wait_until(lambda: time.time() > expired_s, "the last token to expire")
        provider.is_down = False
        feed(2)
        worker.stop()
    assert_same(kafka_outcome(unsecured), direct_outcome([it for day in days for it in day]))
    assert "Cannot renew the token" in worker.log
    assert "Traceback" not in worker.log
    for secret in (SECRET, *(token.split(".")[1] for token in provider.tokens)):
        assert secret not in worker.log


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"oauth_client_secret": "sesame?"}, "HTTP 401 invalid_client; check --oauth-client-id"),
        ({"oauth_scope": "other"}, "refused the token"),
        ({"oauth_token_url": "http://127.0.0.1:1/token"}, "cannot reach .* for a token"),
    ],
)
def test_a_failed_sign_in_names_its_cause(broker, provider, changes, words):
    with pytest.raises(TripcastError, match=words) as raised:
        connect(signed_in(broker, provider, **changes))
    assert "sesame" not in str(raised.value)


def test_a_login_is_form_encoded_and_the_provider_must_be_trusted(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca")
    with serving(context) as server:
        how = OIDC | {"oauth_token_url": server.url.replace("http", "https")}
        with pytest.raises(TripcastError, match="certificate verify failed"):
            token_source(KafkaSettings(**how)).current()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca"))
        with pytest.raises(TripcastError, match="HTTP 401"):
            token_source(KafkaSettings(**how | {"oauth_client_secret": "a:b+å"})).current()
        assert server.login == "tripcast:a%3Ab%2B%C3%A5"


def test_the_old_token_serves_while_its_renewal_fails(monkeypatch):
    now_s, answers = [0.0], [Token("first", 100), None, None, Token("second", 300)]

    def fetch():
        if (answer := answers.pop(0)) is None:
            raise TripcastError("down")
        return answer

    source = TokenSource(fetch, {})
    monkeypatch.setattr("tripcast.streams.kafka.tokens.time.time", lambda: now_s[0])
    for now_s[0], unasked in [(0, 3), (49, 3), (51, 2)]:
        assert (source.current().value, len(answers)) == ("first", unasked)
    now_s[0] = 100
    with pytest.raises(TripcastError, match="down"):
        source.current()
    now_s[0] = 110
    assert source.current().value == "second"


def test_awss_signer_gives_a_token_for_msk(monkeypatch):
    made_up = {"AWS_ACCESS_KEY_ID": "AKIAEXAMPLE", "AWS_SECRET_ACCESS_KEY": "sesame"}
    for name, value in (made_up | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    how = {"security_protocol": "sasl_ssl", "sasl_mechanism": "OAUTHBEARER"}
    token = token_source(KafkaSettings(**how, msk_region="eu-north-1")).current()
    signed = parse_qs(urlsplit(base64.urlsafe_b64decode(token.value + "==").decode()).query)
    assert signed["Action"] == ["kafka-cluster:Connect"]
    assert "/eu-north-1/kafka-cluster/" in signed["X-Amz-Credential"][0]
    assert token.expires_s == pytest.approx(time.time() + 900, abs=60)


def test_the_registry_is_sent_a_password_or_the_token(provider):
    def sent(**settings):
        with pytest.raises(RegistryUnavailableError, match="HTTP 401"):
            Formats(KafkaSettings(schema_registry_url=provider.url, **settings)).decoder(bytes(6))
        return provider.seen

    seen = sent(schema_registry_username="key", schema_registry_password="a:b")
    assert seen["Authorization"] == "Basic " + base64.b64encode(b"key:a:b").decode()
    seen = sent(
        **OIDC,
        oauth_token_url=provider.url,
        oauth_extension="identityPoolId=pool-1",
        schema_registry_oauth=True,
        schema_registry_cluster="lsrc-1",
    )
    assert seen["Authorization"] == f"Bearer {provider.tokens[-1]}"
    assert (seen["target-sr-cluster"], seen["Confluent-Identity-Pool-Id"]) == ("lsrc-1", "pool-1")


def test_the_registry_is_reached_by_mutual_tls_and_only_if_it_is_trusted(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    client = authority.issue_cert("client.example")
    pems = {
        "ca": authority.cert_pem,
        "cert": client.cert_chain_pems[0],
        "key": client.private_key_pem,
    }
    for name, pem in pems.items():
        pem.write_to_path(tmp_path / name)
    with serving(context) as server:
        url = server.url.replace("http", "https")
        for names, words in [(pems, "HTTP 401"), (["cert", "key"], "certificate verify failed")]:
            tls = {f"schema_registry_{name}_file": tmp_path / name for name in names}
            with pytest.raises(RegistryUnavailableError, match=words):
                Formats(KafkaSettings(schema_registry_url=url, **tls)).decoder(bytes(6))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kafka_option": "acks=1"}, "exactly-once"),
        ({"kafka_option": "topic.acks=1"}, "exactly-once"),
        ({"kafka_option": "isolation.level=read_uncommitted"}, "exactly-once"),
        ({"kafka_option": "enable.auto.commit=true"}, "exactly-once"),
        ({"kafka_option": "sasl.password=sesame"}, "use the --sasl-"),
        ({"kafka_option": "enable.ssl.certificate.verification=false"}, "--ssl-ca-file"),
        ({"kafka_option": "fetch.max.bytes=1MB"}, "whole number"),
        ({"kafka_option": "sesame"}, "KEY=VALUE"),
        (OIDC, "oauth_token_url"),
        ({"msk_region": "eu-north-1"}, "need sasl_mechanism OAUTHBEARER"),
        ({"output_format": "avro"}, "needs schema_registry_url"),
        ({"schema_registry_url": "https://key:sesame@registry"}, "schema_registry_password"),
        ({"schema_registry_url": "http://a", "schema_registry_ca_file": __file__}, "https"),
    ],
)
def test_a_setting_that_is_unsafe_or_would_be_ignored_is_refused(settings, words):
    with pytest.raises(ValidationError) as raised:
        KafkaSettings(**settings)
    message = raised.value.errors()[0]["msg"]
    assert words in message
    assert "sesame" not in message


def test_an_option_overrides_our_tuning_and_reaches_both_libraries():
    kafka = KafkaSettings(kafka_option=["linger.ms=5", "client.id=mine", "fetch.min.bytes=9"])
    assert producer_config(kafka, "id", 10)["linger.ms"] == "5"
    assert aiokafka_config(kafka)["client_id"] == "mine"
    assert for_aiokafka(kafka.client_options) == {"fetch_min_bytes": 9}
    with pytest.raises(TripcastError, match=r'No such configuration property: "lingr.ms"'):
        connect(KafkaSettings(kafka_option="lingr.ms=5"))


def test_no_garbage_is_collected_on_a_thread_of_librdkafka():
    source = TokenSource(lambda: Token(f"collecting: {gc.isenabled()}", time.time() + 60), {})
    assert source.for_librdkafka("")[0] == "collecting: False"
    assert gc.isenabled()
