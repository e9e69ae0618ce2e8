from tripcast.agents.intake.fetching import Reading, Stretch
from tripcast.schemas.events import TRIP_KINDS, VEHICLE_KINDS, Kind
from tripcast.streams.engine.inbox import Inbox, Record


def positions_among(kinds, *counts):
    stretches = (Stretch(0, n, [Record(0, b"a", b"{}", 0)] * n, False) for n in counts)
    reading = Reading(tuple(each if each.records else None for each in stretches), None, False)
    return reading.position_count(Inbox(kinds=kinds))


def test_only_positions_count_toward_a_longer_wait():
    assert positions_among(TRIP_KINDS, 900, 900) == 0
    assert positions_among(VEHICLE_KINDS, 900, 0, 7) == 7
    assert positions_among((Kind.POSITION, Kind.PLAN), 5, 900) == 5
    assert positions_among((Kind.POSITION,), 0) == 0
