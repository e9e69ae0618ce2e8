"""Which of a vehicle's waiting events goes next.

Each topic keeps its own order, and of the two heads the earlier goes first. Every rule here looks
at a fixed part of the queues and waits until that part is known, so the result does not depend on
how the topics were fetched or batched.
"""

from typing import NamedTuple

from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.times import DAY_US, HOUR_US
from tripcast.streams.engine.inbox import Record

# How many events of the other queue are examined before an event goes out of its expected turn.
LOOKAHEAD = 8


class Waiting(NamedTuple):
    event: TripEvent
    record: Record


# Lists, since a backlog holds an event for every vehicle, and an empty deque takes 760 bytes.
Queues = tuple[list[Waiting], list[Waiting]]


def earlier_head(queues: Queues) -> Waiting:
    starts, ends = queues
    if starts and (not ends or starts[0].event.time_us < ends[0].event.time_us):
        return starts[0]
    return ends[0]


def next_kind(
    head: TripEvent, others: list[Waiting], vehicle: Vehicle, *, covered: bool, graced: bool
) -> Kind | None:
    """Whose turn it is, given the earlier `head` and the other queue. None: wait.

    `covered` says that the other topic has been read to its end since `head` was fetched, and
    `graced` that the grace has passed since then.
    """
    is_start = head.kind is Kind.START
    in_turn = not vehicle.awaits_end(head) if is_start else vehicle.has_start_for(head)
    if in_turn or vehicle.is_stale(head):
        return head.kind if others or covered else None
    if not others:
        return head.kind if graced else None
    rival = others[0].event
    if is_start and not _may_go_early(rival, head, vehicle):
        return head.kind
    ahead = [each.event for each in others[:LOOKAHEAD] if not vehicle.is_stale(each.event)]
    if not is_start and any(_is_own_start(start, head) for start in ahead):
        return Kind.START
    if len(others) < LOOKAHEAD and not covered:
        return None
    # A head that is dated after the events that follow it has a wrong clock, and would starve them.
    if ahead and rival.time_us - ahead[-1].time_us > HOUR_US:
        return rival.kind
    return head.kind


def _is_own_start(start: TripEvent, end: TripEvent) -> bool:
    if end.trip_id is None:
        return start.time_us <= end.time_us
    return start.trip_id == end.trip_id and start.time_us <= end.time_us + HOUR_US


def _may_go_early(end: TripEvent, start: TripEvent, vehicle: Vehicle) -> bool:
    """Whether `end` is surely not the end of `start`, whose prediction must never see it."""
    if end.time_us - start.time_us > DAY_US:
        return True
    return end.trip_id not in (None, start.trip_id) and vehicle.has_start_for(end)
