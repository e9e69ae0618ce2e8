"""Whether an application's workers are running."""

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from ...schemas.errors import TripcastError
from .clients import client_config
from .settings import KafkaSettings
from .transactions import explain


def has_workers(kafka: KafkaSettings, app_id: str) -> bool:
    admin = AdminClient(client_config(kafka))
    asked = admin.describe_consumer_groups([app_id], request_timeout=kafka.connect_timeout_s)
    try:
        return bool(asked[app_id].result().members)
    except KafkaException as error:
        raise explain(error, f"asking for the members of {app_id}") from None


def check_no_workers(kafka: KafkaSettings) -> None:
    if has_workers(kafka, kafka.app_id):
        raise TripcastError(
            f"workers are running as {kafka.app_id}; stop them first. One that was killed counts "
            "until its --session-timeout-s has passed"
        )
