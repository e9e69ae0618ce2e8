"""librdkafka's own broker, in this process and on loopback.

It keeps only about 5 MiB a partition and silently drops the rest, and its transactions isolate
nothing. It serves to try tripcast, and proves nothing about faults.
"""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import c_char_p, c_int, c_size_t, c_void_p

from confluent_kafka import cimpl

from ...schemas.errors import TripcastError
from ...schemas.settings import PositionsMode
from .settings import KafkaSettings
from .topics import TopicSettings, ensure_topics

_PRODUCER = 0
# The result and the arguments of each function, from rdkafka.h and rdkafka_mock.h.
_SIGNATURES: dict[str, tuple[type | None, ...]] = {
    "rd_kafka_conf_new": (c_void_p,),
    "rd_kafka_conf_set": (c_int, c_void_p, c_char_p, c_char_p, c_char_p, c_size_t),
    "rd_kafka_new": (c_void_p, c_int, c_void_p, c_char_p, c_size_t),
    "rd_kafka_destroy": (None, c_void_p),
    "rd_kafka_mock_cluster_new": (c_void_p, c_void_p, c_int),
    "rd_kafka_mock_cluster_bootstraps": (c_char_p, c_void_p),
    "rd_kafka_mock_group_initial_rebalance_delay_ms": (None, c_void_p, c_int),
    "rd_kafka_mock_cluster_destroy": (None, c_void_p),
}


@contextmanager
def embedded_broker(
    positions: PositionsMode = "off", *, plans: bool = False
) -> Iterator[KafkaSettings]:
    """Settings that reach a new broker, which has all the topics."""
    library, why = _librdkafka(), ctypes.create_string_buffer(512)
    config = library.rd_kafka_conf_new()
    library.rd_kafka_conf_set(config, b"log_level", b"0", why, len(why))
    with ExitStack() as stack:
        if not (host := library.rd_kafka_new(_PRODUCER, config, why, len(why))):
            raise TripcastError(f"cannot start librdkafka: {why.value.decode()}; try --direct")
        stack.callback(library.rd_kafka_destroy, host)
        if not (cluster := library.rd_kafka_mock_cluster_new(host, 1)):
            raise TripcastError("the embedded broker cannot listen on loopback; try --direct")
        stack.callback(library.rd_kafka_mock_cluster_destroy, cluster)
        library.rd_kafka_mock_group_initial_rebalance_delay_ms(cluster, 1)
        kafka = KafkaSettings(
            positions=positions,
            plans=plans,
            broker=library.rd_kafka_mock_cluster_bootstraps(cluster).decode(),
        )
        ensure_topics(kafka, TopicSettings())
        yield kafka


def _librdkafka() -> ctypes.CDLL:
    """The one in confluent-kafka, whose Python API leaves a new group waiting for three seconds."""
    library = ctypes.CDLL(cimpl.__file__)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
