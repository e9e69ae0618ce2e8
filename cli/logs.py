"""Logging to stderr."""

import logging


def start_logging(level: str) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("tripcast").setLevel(level.upper())
    # Below this level the Kafka clients log whole records, and those hold positions.
    libraries = logging.INFO if level == "debug" else logging.ERROR
    logging.getLogger().setLevel(libraries)
