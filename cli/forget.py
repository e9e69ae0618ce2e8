"""`tripcast forget`"""

import time
from zoneinfo import ZoneInfo

import click

from ..schemas.erasures import Erasure
from ..schemas.errors import TripcastError, UnusableInputError
from ..schemas.settings import LocalTimeSettings
from ..schemas.times import format_time
from ..streams.engine.settings import instant_us
from ..streams.kafka.settings import KafkaSettings
from .options import command
from .terminal import notice


@command(kafka=KafkaSettings, local=LocalTimeSettings)
@click.argument("vehicles", metavar="VEHICLE...", nargs=-1, required=True)
@click.option(
    "--before",
    metavar="TIME",
    help="Erase only the trips that began before this time (RFC 3339, or a date), as when a "
    "vehicle is sold. The later ones stay learned.",
)
def forget(
    vehicles: tuple[str, ...], before: str | None, kafka: KafkaSettings, local: LocalTimeSettings
) -> None:
    """Erase what was learned about each VEHICLE, from the workers and the dashboard.

    Its events from before now, or from before --before, are dropped from then on, so no replay
    brings them back. What the input and output topics hold stays until their retention ends.
    """
    from ..streams.kafka.erasures import publish_erasures, read_erasures
    from ..streams.kafka.topics import check_topics

    if not all(each and each.encode(errors="replace").decode() == each for each in vehicles):
        raise UnusableInputError("VEHICLE must be a vehicle id in UTF-8")
    erasure = _erasure(before, ZoneInfo(local.timezone))
    check_topics(kafka, [kafka.erasures_topic])
    # Compaction keeps a vehicle's last record, so an earlier time must not follow a later one.
    earlier = {} if erasure.is_whole else read_erasures(kafka)
    covered = {
        each: earlier[each]
        for each in vehicles
        if each in earlier and earlier[each].before_us >= erasure.before_us
    }
    publish_erasures(kafka, {each: erasure for each in vehicles if each not in covered})
    since = format_time(erasure.before_us)
    for each in dict.fromkeys(vehicles):
        if each in covered:
            click.echo(f"{each!r} is already forgotten up to {format_time(covered[each][0])}.")
        elif erasure.is_whole:
            click.echo(f"Asked the workers to forget {each!r} and its events from before {since}.")
        else:
            click.echo(f"Asked the workers to forget the trips of {each!r} from before {since}.")
    _warn_of_unknown(kafka, vehicles)


def _erasure(before: str | None, zone: ZoneInfo) -> Erasure:
    now_us = time.time_ns() // 1000
    if before is None:
        return Erasure(now_us)
    try:
        before_us = instant_us(before, zone)
    except (ValueError, OverflowError):
        before_us = 0
    if before_us <= 0:
        raise UnusableInputError("--before: give a date, or a time such as 2026-03-02T07:00:00Z")
    if before_us > now_us:
        raise UnusableInputError(
            f"--before: {format_time(before_us)} is still to come, and all events until then would "
            "be dropped; run this once it has passed"
        )
    return Erasure(before_us, is_whole=False, requested_us=now_us)


def _warn_of_unknown(kafka: KafkaSettings, vehicles: tuple[str, ...]) -> None:
    """After the erasure, which must neither wait for this nor depend on it."""
    from ..streams.kafka.clients import connect
    from ..streams.state.lookup import unknown_vehicles

    try:
        if kafka.changelog_topic not in connect(kafka).topics:
            raise TripcastError(f"{kafka.changelog_topic} is missing, or hidden from this user")
        unknown = unknown_vehicles(kafka, vehicles)
    except TripcastError as error:
        notice(f"Could not check that {kafka.app_id} knows these ids: {error}")
        return
    for each in unknown:
        notice(
            f"Warning: {kafka.app_id} knows no such vehicle as {each!r}; check the id. Its erasure "
            "stands, for any events that are still unread."
        )
