"""Which topic a bridge reads, where it lies, and what its records mean."""

import tomllib
from typing import Literal

from pydantic import Field, FilePath, ValidationError

from ...schemas.errors import UnusableInputError
from ...schemas.settings import EventTypeSettings
from ..kafka.access import RegistrySettings
from ..kafka.settings import KafkaName, KafkaSettings


class BridgeSettings(EventTypeSettings):
    """The settings of `tripcast bridge`."""

    format: Literal["custom", "traccar-positions", "traccar", "mds", "mds-telemetry"] = Field(
        description="Whose records to read. custom goes by --field and the --*-type settings."
    )
    platform_topic: KafkaName | None = Field(
        default=None,
        description="The topic to read.  [default: events; positions for traccar-positions]",
    )
    platform_broker: str | None = Field(
        default=None,
        min_length=1,
        description="Its cluster, if that is not --broker. Reached in plain text, with no login, "
        "unless --platform-config-file says otherwise.",
    )
    platform_config_file: FilePath | None = Field(
        default=None,
        description="TOML file of that cluster's broker, security and Schema Registry settings.",
    )
    traccar_trips: Literal["motion", "ignition"] = Field(
        default="motion", description="The pair of Traccar events that bounds a trip."
    )
    traccar_stop_delay_s: float | None = Field(
        default=None,
        ge=0,
        le=3600,
        description="How long Traccar takes to confirm a stop, where it dates the stop only then.  "
        "[default: Traccar's own, 180, or 300 before 6.9]",
    )
    accept_lost_input: bool = Field(
        default=False, description="Go on although Kafka has deleted input that was never read."
    )
    bridge_timeout_s: float = Field(
        default=10,
        ge=1,
        le=300,
        description="How long a silent bridge keeps its partitions and its open transaction.",
    )

    @property
    def topic(self) -> str:
        return self.platform_topic or (
            "positions" if self.format == "traccar-positions" else "events"
        )

    def other_cluster(self, ours: KafkaSettings) -> KafkaSettings | None:
        """How to reach the platform's cluster. None of our credentials is ever sent there."""
        path, given = self.platform_config_file, {}
        if path:
            try:
                table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
            except (ValueError, RecursionError) as error:
                raise UnusableInputError(f"{path} is not TOML in UTF-8: {error}") from None
            given = {key.replace("-", "_"): value for key, value in table.items()}
        if self.platform_broker:
            given["broker"] = self.platform_broker
        elif path is None:
            return None
        if "broker" not in given:
            raise UnusableInputError(f"{path} names no broker; add one, or give --platform-broker")
        if unknown := sorted(given.keys() - RegistrySettings.model_fields.keys()):
            raise UnusableInputError(f"{path}: {unknown[0]} is not a setting of a connection")
        shared = {"app_id": ours.app_id, "connect_timeout_s": ours.connect_timeout_s}
        try:
            return KafkaSettings.model_validate(shared | given)
        except ValidationError as error:
            # Only the message is shown, since the rejected input may be a secret.
            first = error.errors()[0]
            words = [path, *first["loc"][:1], first["msg"].removeprefix("Value error, ")]
            raise UnusableInputError(": ".join(map(str, words))) from None
