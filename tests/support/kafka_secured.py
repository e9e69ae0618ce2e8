"""A real broker with TLS, mutual TLS, SASL and ACLs. Its certificates are made on the spot."""

from contextlib import contextmanager

import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AdminClient,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization

from tests.support.commands import wait_until
from tests.support.kafka import broker_or_skip
from tests.support.kafka_topics import unique_settings
from tripcast.streams.kafka.clients import client_config

PASSWORD = 'sesame = "open", 41'
KEY_PASSWORD = "sesame-for-the-key"
# Each may do only what `grant` allows it. The user `admin` may do anything.
USERS = ("topics", "worker", "replay", "bridge", "seed", "forget", "dashboard", "stranger")

_LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_SSL", "OPEN": "SASL_PLAINTEXT"}


class SecuredKafka:
    def __init__(self, broker, folder):
        self.broker, self.folder = broker, folder
        self._admin = AdminClient(client_config(unique_settings(broker.address)))

    def settings(self, listener, **changes):
        """Settings that the listener accepts, unless `changes` spoil them."""
        protocol = _LISTENERS[listener].lower()
        right = {"security_protocol": protocol}
        if protocol.endswith("ssl"):
            right["ssl_ca_file"] = self.folder / "ca.pem"
        if protocol.startswith("sasl"):
            right |= {"sasl_mechanism": "PLAIN", "sasl_username": "admin"}
            right["sasl_password"] = PASSWORD
        if listener == "MUTUAL":
            right["ssl_cert_file"] = self.folder / "client.pem"
            right["ssl_key_file"] = self.folder / "client.key"
            right["ssl_key_password"] = KEY_PASSWORD
        return unique_settings(**{"broker": self.broker.addresses[listener], **right, **changes})

    def grant(self, user, rules):
        """`rules` are `(operation, resource type, name)`; a name that ends in * is a prefix."""
        principal = f"User:{user}"
        wanted = {
            AclBinding(
                *(kind, name.rstrip("*"), "prefixed" if name.endswith("*") else "literal"),
                *(principal, "*", operation, "allow"),
            )
            for operation, kind, name in rules
        }
        for creation in self._admin.create_acls(list(wanted)).values():
            creation.result()
        theirs = AclBindingFilter("any", None, "any", principal, None, "any", "any")
        wait_until(lambda: wanted <= set(self._admin.describe_acls(theirs).result()), "the ACLs")

    def add_scram_users(self):
        users = ["admin", *USERS]
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            info = ScramCredentialInfo(mechanism, 4096)
            changes = [
                UserScramCredentialUpsertion(user, info, PASSWORD.encode()) for user in users
            ]
            for change in self._admin.alter_user_scram_credentials(changes).values():
                change.result()

        def all_known():
            known = self._admin.describe_user_scram_credentials().result().values()
            return sum(len(each.scram_credential_infos) for each in known) == 2 * len(users)

        wait_until(all_known, "the SCRAM users")


@contextmanager
def secured_kafka(folder):
    _write_certificates(folder)
    with broker_or_skip(listeners=_LISTENERS, properties=_properties(folder)) as broker:
        secured = SecuredKafka(broker, folder)
        secured.add_scram_users()
        yield secured


def _properties(folder):
    modules = "org.apache.kafka.common.security"
    quoted = PASSWORD.replace('"', r"\\" + '"')
    logins = {
        "plain": f'{modules}.plain.PlainLoginModule required user_admin="{quoted}";',
        "scram-sha-256": f"{modules}.scram.ScramLoginModule required;",
        "scram-sha-512": f"{modules}.scram.ScramLoginModule required;",
    }
    return {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.principal.mapping.rules": "RULE:^.*$/admin/",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.login.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        **{f"listener.name.login.{name}.sasl.jaas.config": line for name, line in logins.items()},
        "listener.name.open.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.open.plain.sasl.jaas.config": logins["plain"],
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin",
    }


def _write_certificates(folder):
    authority, other = trustme.CA(), trustme.CA(organization_name="other")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    other.cert_pem.write_to_path(folder / "other-ca.pem")
    broker = authority.issue_cert("127.0.0.1")
    chain = broker.cert_chain_pems[0].bytes()
    (folder / "broker.pem").write_bytes(_pkcs8(broker, serialization.NoEncryption()) + chain)
    locked = serialization.BestAvailableEncryption(KEY_PASSWORD.encode())
    for name, issuer in [("client", authority), ("other-client", other)]:
        client = issuer.issue_cert("client.example")
        client.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        (folder / f"{name}.key").write_bytes(_pkcs8(client, locked))


def _pkcs8(certificate, encryption):
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
    )
