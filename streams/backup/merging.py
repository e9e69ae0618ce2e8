"""Make one vehicle of the copies that it has left in several partitions."""

from collections.abc import Sequence

from ...model.relearning.past import past_of
from ..state.keys import cutter_key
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
    """Teach `live` the others' trips, as a seed would. Returns how many trips it has gained."""
    copies = [each.opened(rules) for each in (live, *others)]
    today = max(each.metadata.active_day for each in copies)
    erased_before_us = max(each.metadata.erased_before_us for each in copies)
    total = 0
    for other in copies[1:]:
        if other.metadata.active_day:
            writes, gained = live.opened(rules).seed(
                past_of(other.tracked), today, erased_before_us
            )
            live.store.write(writes)
            total += gained
    return total
