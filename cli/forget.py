"""`tripcast forget`"""

import time
from collections.abc import Mapping
from zoneinfo import ZoneInfo

import click

from ..schemas.erasures import NO_ERASURE, Erasure, Period
from ..schemas.errors import TripcastError, UnusableInputError
from ..schemas.settings import LocalTimeSettings
from ..schemas.times import SECOND_US, format_time
from ..streams.engine.settings import instant_us
from ..streams.kafka.settings import KafkaSettings
from .options import command
from .terminal import notice

# A copy that stopped on a failure this lately is taken to be restarting.
_FAILING_S = 3600


@command(kafka=KafkaSettings, local=LocalTimeSettings)
@click.argument("vehicles", metavar="VEHICLE...", nargs=-1, required=True)
@click.option(
    "--before",
    metavar="TIME",
    help="Erase only the trips that began before this time (RFC 3339, or the beginning of a "
    "date), as when a vehicle is sold. The later ones stay learned.",
)
@click.option(
    "--from",
    "since",
    metavar="TIME",
    help="Erase only the trips that touch the period from this time to --until.",
)
@click.option("--until", metavar="TIME", help="The first moment after that period.")
@click.option(
    "--timeout-s",
    type=click.IntRange(min=0),
    default=120,
    show_default=True,
    help="How long to wait for the running workers and dashboards. With 0, it does not ask them.",
)
def forget(
    vehicles: tuple[str, ...],
    before: str | None,
    since: str | None,
    until: str | None,
    timeout_s: int,
    kafka: KafkaSettings,
    local: LocalTimeSettings,
) -> None:
    """Erase what was learned about each VEHICLE, from the workers and the dashboard.

    It waits until those that are running have rewritten their files, and says which are done. The
    erased trips are dropped from then on, so no replay, seed or import brings them back. What the
    input and output topics hold stays until their retention ends.
    """
    from ..streams.kafka.erasures import publish_erasures, read_erasures
    from ..streams.kafka.topics import check_topics

    if not all(each and each.encode(errors="replace").decode() == each for each in vehicles):
        raise UnusableInputError("VEHICLE must be a vehicle id in UTF-8")
    erasure, trips = _erasure(before, since, until, ZoneInfo(local.timezone))
    check_topics(kafka, [kafka.erasures_topic])
    earlier = {} if erasure.is_whole else read_erasures(kafka)
    # Even one that adds nothing is sent, since the copies answer to it.
    offsets = publish_erasures(kafka, dict.fromkeys(vehicles, erasure))
    for each in dict.fromkeys(vehicles):
        known = earlier.get(each, NO_ERASURE)._replace(requested_us=erasure.requested_us)
        again = " It was stored already." if known.joined(erasure) == known else ""
        click.echo(f"Stored the erasure of {each!r}: {trips}.{again}")
    is_done = not timeout_s or _wait_for_copies(kafka, offsets, timeout_s)
    _warn_of_unknown(kafka, vehicles)
    if not is_done:
        raise TripcastError(
            "not every copy is done. The erasure stands, and each goes on trying; run this again "
            "to see whether they have finished"
        )


def _erasure(
    before: str | None, since: str | None, until: str | None, zone: ZoneInfo
) -> tuple[Erasure, str]:
    """Also says in words what it covers."""
    now_us = time.time_ns() // 1000
    if since is None and until is None:
        if before is None:
            return Erasure(now_us), f"all that it did before {format_time(now_us)}"
        before_us = _past_us("--before", before, zone, now_us)
        erasure = Erasure(before_us, is_whole=False, requested_us=now_us)
        return erasure, f"its trips that began before {format_time(before_us)}"
    if since is None or until is None or before is not None:
        raise UnusableInputError("give both --from and --until, or else --before")
    period = Period(
        _past_us("--from", since, zone, now_us), _past_us("--until", until, zone, now_us)
    )
    if period.until_us <= period.from_us:
        raise UnusableInputError(
            "--until must be later than --from. A date means its beginning, so for one day give "
            "the next as --until"
        )
    erasure = Erasure(0, is_whole=False, requested_us=now_us, periods=(period,))
    return erasure, "its trips that touch the time from {} until {}".format(
        *map(format_time, period)
    )


def _past_us(flag: str, given: str, zone: ZoneInfo, now_us: int) -> int:
    try:
        time_us = instant_us(given, zone)
    except (ValueError, OverflowError):
        time_us = 0
    if time_us <= 0:
        raise UnusableInputError(f"{flag}: give a date, or a time such as 2026-03-02T07:00:00Z")
    if time_us > now_us:
        raise UnusableInputError(
            f"{flag}: {format_time(time_us)} is still to come, and all events until then would "
            "be dropped; run this once it has passed"
        )
    return time_us


def _wait_for_copies(kafka: KafkaSettings, offsets: Mapping[int, int], timeout_s: int) -> bool:
    """False if one is known to be behind. One that is stopped serves nothing, and is only named."""
    from ..streams.kafka.receipts import await_receipts

    try:
        receipts, unheard = await_receipts(kafka, offsets, timeout_s)
    except TripcastError as error:
        notice(f"Could not see which copies are done: {error}")
        return True
    is_done = not unheard
    for each in receipts:
        why = f": {each.problem}" if each.problem else ""
        if each.has_done(offsets):
            click.echo(f"Done: {each.name}")
        elif each.is_running or (each.problem and time.time() < each.time_s + _FAILING_S):
            is_done = False
            click.echo(f"Not done: {each.name}{why}")
        else:
            click.echo(
                f"Stopped: {each.name}, since {format_time(int(each.time_s) * SECOND_US)}. It "
                "erases before it serves again; if it never will, delete its files"
            )
    if unheard:
        click.echo(f"Not done: {unheard} of the workers gave no answer; see their logs")
    elif not any(each.is_worker and each.is_running for each in receipts):
        notice(f"No worker of {kafka.app_id} is running, so its state is erased when one starts.")
    return is_done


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
