"""Make one vehicle of the copies that it has left in several partitions."""

from collections.abc import Sequence

from ...model.hiding.spans import Span
from ...model.relearning.past import PastTrip, past_of
from ...schemas.erasures import Erasure, Period
from ..state.keys import cutter_key, metadata_key
from ..state.rewriting import StoredVehicle
from ..state.store import Writes
from ..state.vehicle import VehicleRules
from .vehicles import ExportedVehicle


def liveliness(copy: ExportedVehicle, rules: VehicleRules) -> tuple[bool, bool, int]:
    """Greatest for the copy that live events went to last, which has the trip under way."""
    stored = copy.opened(rules)
    if not stored.metadata.active_day:
        return False, False, 0
    latest_us = max((trip.last_us for trip in past_of(stored.tracked)), default=0)
    return True, cutter_key(copy.vehicle_id) in copy.store.entries, latest_us


def merge_into(
    live: ExportedVehicle, others: Sequence[ExportedVehicle], rules: VehicleRules
) -> int:
    """Teach `live` the others' trips, as a seed would. Returns how many trips it has gained.

    A trip that any copy knows to be private or erased is left out, and stays hidden.
    """
    copies = [each.opened(rules) for each in (live, *others)]
    today = max(each.metadata.active_day for each in copies)
    erased_before_us = max(each.metadata.erased_before_us for each in copies)

    def is_hidden(trip: PastTrip) -> bool:
        return any(each.hiding.hides(trip.first_us, trip.last_us) for each in copies)

    own, *theirs = (past_of(each.tracked) for each in copies)
    if hidden := sorted(Period(t.first_us, t.last_us + 1) for t in own if is_hidden(t)):
        erasure = Erasure(0, is_whole=False, periods=tuple(hidden))
        stored = StoredVehicle(live.vehicle_id, rules, live.store, erasure)
        live.store.write(stored.drop_old_trips())
    total = 0
    for past in theirs:
        if public := [trip for trip in past if not is_hidden(trip)]:
            writes, gained = live.opened(rules).seed(public, today, erased_before_us)
            live.store.write(writes)
            total += gained
    _go_on_hiding(live, [span for each in copies for span in _hidden_spans(each)], rules)
    return total


def _hidden_spans(copy: StoredVehicle) -> list[Span]:
    drive = copy.hiding.drive
    return [
        *copy.hiding.gate.hidden.spans,
        *([Span(drive.first_us, drive.heard_us)] if drive else []),
    ]


def _go_on_hiding(live: ExportedVehicle, spans: list[Span], rules: VehicleRules) -> None:
    if not spans:
        return
    stored, writes = live.opened(rules), Writes()
    starts_us = [trip.first_us for trip in past_of(stored.tracked)]
    for span in spans:
        # One whose end went to another partition is over once a later trip has begun.
        next_us = min((each for each in starts_us if each > span.first_us), default=0)
        stored.hiding.gate.add(span._replace(next_start_us=next_us) if span.is_under_way else span)
    stored.hiding.flush(writes)
    metadata = stored.metadata._replace(has_hidden=bool(stored.hiding))
    live.store.write(writes | {metadata_key(live.vehicle_id): metadata.to_bytes()})
