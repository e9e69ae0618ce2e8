"""Which of a vehicle's waiting events goes next.

Each topic keeps its own order, and of their heads the earliest goes first. Every rule here looks
at a fixed part of the queues and waits until that part is known, so the result does not depend on
how the topics were fetched or batched.
"""

from ...model.vehicle import Vehicle
from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.times import DAY_US, HOUR_US
from .held import HeldFix, HeldTripEvent, Queues

# How many events of another queue are examined before an event goes out of its expected turn.
LOOKAHEAD = 8


def earlier_head(queues: Queues) -> HeldTripEvent | None:
    """The first start or the first end, whichever is earlier. The end wins a tie."""
    starts, ends, _ = queues
    if starts and (not ends or starts[0][0].time_us < ends[0][0].time_us):
        return starts[0]
    return ends[0] if ends else None


def fix_precedes(fix: Fix, event: TripEvent) -> bool:
    """A fix at the very time of a start or an end belongs to that trip."""
    return fix.time_us < event.time_us or (fix.time_us == event.time_us and event.kind is Kind.END)


def overdue_fix(fixes: list[HeldFix], event: TripEvent) -> int | None:
    """Which of the next few fixes must go before `event`, although the first is later than it.

    One that is out of order belongs to the trip that is about to end. But if the first is dated
    over an hour after it, then the first has a wrong clock, and goes so as not to starve the rest.
    """
    for index, (fix, _) in enumerate(fixes[:LOOKAHEAD]):
        if fix_precedes(fix, event):
            return 0 if fixes[0][0].time_us - fix.time_us > HOUR_US else index
    return None


def blocks_a_start(starts: list[HeldTripEvent], fix: Fix) -> bool:
    """Whether the first start has a wrong clock, and hides the one whose fixes are now due."""
    if len(starts) < 2:
        return False
    (first, _), (second, _) = starts[:2]
    return 0 <= fix.time_us - second.time_us <= HOUR_US < first.time_us - second.time_us


def next_kind(
    head: TripEvent, others: list[HeldTripEvent], vehicle: Vehicle, *, covered: bool, graced: bool
) -> Kind | None:
    """Whether a start or an end goes, given the earlier `head` and the other queue. None: wait.

    `covered` says that the other topic has been read to its end since `head` was fetched, and
    `graced` that the grace has passed since then.
    """
    is_start = head.kind is Kind.START
    in_turn = not vehicle.awaits_end(head) if is_start else vehicle.has_start_for(head)
    if in_turn or vehicle.is_stale(head):
        return head.kind if others or covered else None
    if not others:
        return head.kind if graced else None
    rival = others[0][0]
    if is_start and not _may_go_early(rival, head, vehicle):
        return head.kind
    ahead = [event for event, _ in others[:LOOKAHEAD] if not vehicle.is_stale(event)]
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
