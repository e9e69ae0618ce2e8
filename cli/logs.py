"""Logging to stderr."""

import logging

_LIBRARY_QUIET_S = 10


def start_logging(level: str) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_OnceInAWhile())
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(name)s: %(message)s",
        # At their own debug level the Kafka clients log whole records, and those hold positions.
        level=logging.INFO if level == "debug" else logging.ERROR,
        handlers=[handler],
    )
    logging.getLogger("tripcast").setLevel(level.upper())
    # What matters of librdkafka's complaints comes back as an error, which we put in better words.
    logging.getLogger("librdkafka").disabled = level != "debug"
    # Faust's services log their every start and stop under the module of their subclass.
    for subclassing in ("group.faust_internals", "table"):
        logging.getLogger(f"tripcast.agents.{subclassing}").setLevel(logging.getLogger().level)


class _OnceInAWhile(logging.Filter):
    """While a broker is down, the Kafka clients repeat themselves a hundred times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._last_s: dict[tuple[str, int, str], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("tripcast"):
            return True
        kind = record.name, record.levelno, str(record.msg)[:8]
        if record.created < self._last_s.get(kind, 0) + _LIBRARY_QUIET_S:
            return False
        self._last_s[kind] = record.created
        return True
