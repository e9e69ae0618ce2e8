"""The settings that say how to reach and sign in to Kafka and its Schema Registry."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, FilePath, SecretStr, field_validator, model_validator

from ...schemas.settings import Repeated, Settings, as_list
from .options import parse_options

# URLs are logged, so none may hold a password.
_URL = r"https?://[^\s,@]+"


class ConnectionSettings(Settings):
    """The brokers, and the TLS and SASL that every client uses."""

    broker: str = Field(
        default="127.0.0.1:9092", min_length=1, description="Bootstrap servers, as host:port,..."
    )
    connect_timeout_s: float = Field(
        default=10, gt=0, le=600, description="How long to wait for the broker at start-up."
    )
    security_protocol: Literal["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"] = Field(
        default="plaintext", description="How every client connects."
    )
    ssl_ca_file: FilePath | None = Field(
        default=None, description="PEM certificates to trust, in place of the system's."
    )
    ssl_cert_file: FilePath | None = Field(default=None, description="Client certificate (PEM).")
    ssl_key_file: FilePath | None = Field(default=None, description="Client private key (PEM).")
    ssl_key_password: SecretStr | None = Field(default=None, description="Password of that key.")
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = (
        Field(default=None, description="How to log in.")
    )
    sasl_username: str | None = Field(default=None, description="SASL user.")
    sasl_password: SecretStr | None = Field(
        default=None, description="SASL password. Prefer the variable to the flag."
    )
    oauth_token_url: str | None = Field(
        default=None, description="OAUTHBEARER: the OIDC provider's token endpoint."
    )
    oauth_client_id: str | None = Field(default=None, description="The client to sign in as.")
    oauth_client_secret: SecretStr | None = Field(
        default=None, description="Its secret. Prefer the variable to the flag."
    )
    oauth_scope: str | None = Field(default=None, description="The scope to ask for.")
    oauth_extension: Repeated = Field(
        default=(), description="KEY=VALUE to send with the token, as logicalCluster=lkc-1."
    )
    msk_region: str | None = Field(
        default=None,
        pattern=r"^[a-z0-9-]+$",
        description="OAUTHBEARER: sign in to Amazon MSK with IAM, in this region.",
    )
    kafka_option: Annotated[tuple[SecretStr, ...], BeforeValidator(as_list)] = Field(
        default=(), description="KEY=VALUE sets a property of librdkafka. Repeat for more."
    )

    @property
    def uses_tls(self) -> bool:
        return self.security_protocol.endswith("ssl")

    @property
    def uses_sasl(self) -> bool:
        return self.security_protocol.startswith("sasl")

    @property
    def client_options(self) -> dict[str, str]:
        return parse_options(pair.get_secret_value() for pair in self.kafka_option)

    @field_validator("kafka_option")
    @classmethod
    def _must_be_allowed(cls, pairs: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        parse_options(pair.get_secret_value() for pair in pairs)
        return pairs

    @field_validator("oauth_extension")
    @classmethod
    def _must_be_extensions(cls, pairs: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair) for pair in pairs):
            raise ValueError("write KEY=VALUE, with only letters in KEY")
        return pairs

    @field_validator("oauth_token_url")
    @classmethod
    def _must_be_a_url(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(_URL, url):
            raise ValueError("give an http or https URL with no password in it")
        return url

    @model_validator(mode="after")
    def _security_must_be_whole(self) -> Self:
        """A security setting that would be ignored is an error, never a fall to plain text."""
        tls: list[Path | SecretStr | None] = [self.ssl_ca_file, self.ssl_cert_file]
        tls += [self.ssl_key_file, self.ssl_key_password]
        if any(tls) and not self.uses_tls:
            raise ValueError("ssl_* settings need security_protocol ssl or sasl_ssl")
        if bool(self.ssl_cert_file) != bool(self.ssl_key_file):
            raise ValueError("ssl_cert_file and ssl_key_file go together")
        login = [self.sasl_username, self.sasl_password]
        if (self.sasl_mechanism or any(login)) and not self.uses_sasl:
            raise ValueError("sasl_* settings need security_protocol sasl_ssl or sasl_plaintext")
        client = [self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret]
        oauth = [*client, self.oauth_scope, self.oauth_extension]
        if self.sasl_mechanism == "OAUTHBEARER":
            if any(login) or (any(oauth) if self.msk_region else not all(client)):
                raise ValueError(
                    "OAUTHBEARER needs either msk_region, or oauth_token_url, oauth_client_id and "
                    "oauth_client_secret; and no sasl_username or sasl_password"
                )
        elif any(oauth) or self.msk_region:
            raise ValueError("oauth_* settings and msk_region need sasl_mechanism OAUTHBEARER")
        elif self.uses_sasl and not (self.sasl_mechanism and all(login)):
            raise ValueError("SASL needs sasl_mechanism, sasl_username and sasl_password")
        return self


class RegistrySettings(ConnectionSettings):
    """The brokers, and a Schema Registry with its own credentials."""

    schema_registry_url: str | None = Field(
        default=None,
        description="Read Avro, Protobuf and JSON Schema through this registry. Several URLs of "
        "one registry may be joined by commas.",
    )
    schema_registry_username: str | None = Field(default=None, description="Its user or API key.")
    schema_registry_password: SecretStr | None = Field(
        default=None, description="That user's password. Prefer the variable to the flag."
    )
    schema_registry_oauth: bool = Field(
        default=False, description="Sign in to it with the same OIDC token as to Kafka."
    )
    schema_registry_cluster: str = Field(
        default="", description="With that token, on Confluent Cloud: its id, as lsrc-1."
    )
    schema_registry_ca_file: FilePath | None = Field(
        default=None, description="PEM certificates to trust for it, in place of the usual ones."
    )
    schema_registry_cert_file: FilePath | None = Field(
        default=None, description="Client certificate (PEM) for it."
    )
    schema_registry_key_file: FilePath | None = Field(
        default=None, description="That certificate's private key (PEM)."
    )
    schema_registry_key_password: SecretStr | None = Field(
        default=None, description="Password of that key."
    )

    @field_validator("schema_registry_url")
    @classmethod
    def _must_be_urls(cls, urls: str | None) -> str | None:
        if urls is not None and not re.fullmatch(f"{_URL}(, ?{_URL})*", urls):
            raise ValueError(
                "give an http or https URL, and any password in schema_registry_password"
            )
        return urls

    @model_validator(mode="after")
    def _registry_access_must_be_whole(self) -> Self:
        login = [self.schema_registry_username, self.schema_registry_password]
        identity = [self.schema_registry_cert_file, self.schema_registry_key_file]
        tls = [*identity, self.schema_registry_ca_file, self.schema_registry_key_password]
        url = self.schema_registry_url
        if not url and any([*login, *tls, self.schema_registry_oauth]):
            raise ValueError("schema_registry_* settings need schema_registry_url")
        if any(tls) and "http://" in (url or ""):
            raise ValueError("the registry's certificates need an https schema_registry_url")
        if any(login) != all(login):
            raise ValueError("schema_registry_username and schema_registry_password go together")
        if any(identity) != all(identity):
            raise ValueError("schema_registry_cert_file and schema_registry_key_file go together")
        if self.schema_registry_oauth and (any(login) or not self.oauth_token_url):
            raise ValueError("schema_registry_oauth needs oauth_token_url, and no registry user")
        return self
