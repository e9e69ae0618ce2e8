"""Find what a stored vehicle holds of the times that are erased, and keep those trips hidden."""

from typing import NamedTuple

import numpy as np

from ...model.hiding.spans import Span
from ...model.relearning.past import PastTrip, past_of
from ...model.tracking import TrackedVehicle
from ...schemas.erasures import Erasure
from ...schemas.events import Kind, TripEvent
from ...trips.cutting.live import CutState, LiveCutter
from .cutting import Cutting
from .hidden_drive import HiddenDrive
from .hiding import Hiding


class Erased(NamedTuple):
    """What must go. `spans` are its trips' first and last times, and `times` the erasure's own."""

    spans: set[tuple[int, int]]
    times: set[tuple[int, int]]
    # Whether the model holds anything of those, and whether it holds anything else.
    has_traces: bool
    has_other_trips: bool
    # Whether the cutter's latest fixes are among it.
    has_cutter: bool


def hide_erased(
    hiding: Hiding,
    vehicle: TrackedVehicle,
    cutting: Cutting | None,
    *,
    is_whole: bool,
) -> Erased:
    """`hiding` has the erasure. It is told of each trip that reaches out of the erased times."""
    gate, past, under_way = hiding.gate, past_of(vehicle), vehicle.model.open_trip()
    erasure = gate.erasure

    def is_erased(trip: PastTrip) -> bool:
        is_under_way = under_way and not trip.end and under_way.start_us == trip.first_us
        last_us = trip.first_us + gate.fleet.max_trip_us if is_under_way else trip.last_us
        return erasure.covers(trip.first_us, last_us)

    gone = past if is_whole else list(filter(is_erased, past))
    # What goes only because relearning has failed may be taught again.
    gate.add(*(_span_of(trip, past) for trip in gone if erasure.is_whole or is_erased(trip)))
    has_cutter = False
    if cutting:
        reached_us = cutting.state.heard_us
        is_latest_gone = bool(past) and is_erased(max(past, key=lambda trip: trip.first_us))
        has_cutter = is_whole or is_latest_gone or erasure.covers(reached_us, reached_us)
        if has_cutter:
            _go_on_hiding(hiding, cutting.state, cutting.rules.recutter, reached_us)
    times = {(0, erasure.before_us - 1), *((since, until - 1) for since, until in erasure.periods)}
    has_traces = (
        is_whole or bool(gone) or _has_residue(vehicle, erasure) or (has_cutter and not past)
    )
    has_others = len(gone) < len(past)
    if vehicle.round and not is_whole:
        has_traces |= any(vehicle.round.has_traces_of(*period) for period in times)
        kept = vehicle.round.copy()
        for period in times:
            kept.erase(*period)
        has_others |= kept.has_plans
    spans = {(trip.first_us, trip.last_us) for trip in gone}
    return Erased(spans, times, has_traces, has_others, has_cutter)


def erase_from_round(vehicle: TrackedVehicle, erased: Erased) -> None:
    """The plans of the erased times go, and the stops that the erased trips made."""
    if vehicle.round:
        for period in erased.times:
            vehicle.round.erase(*period)
        for span in erased.spans:
            vehicle.round.forget_trips(*span)


def _span_of(trip: PastTrip, past: list[PastTrip]) -> Span:
    key = max(moment.trip_key for moment in (trip.start, trip.end) if moment)
    span = Span(trip.first_us, trip.last_us, key, bool(trip.start), bool(trip.end))
    if trip.end:
        return span
    later_us = (each.first_us for each in past if each.first_us > trip.first_us)
    return span._replace(next_start_us=min(later_us, default=0))


def _go_on_hiding(hiding: Hiding, cutting: CutState, cutter: LiveCutter, reached_us: int) -> None:
    """The trip that the cutter is in the middle of must not begin anew with the next fix."""
    pending = [each for each in cutter.fall_silent(cutting) if isinstance(each, TripEvent)]
    if pending and (end := pending[-1]).kind is Kind.END:
        known = hiding.gate.trip_under_way
        first_us = known.first_us if known else pending[0].time_us
        last_us = max(reached_us, end.time_us)
        if known or hiding.gate.erasure.covers(first_us, last_us):
            hiding.replace_drive(HiddenDrive.from_end(first_us, end, last_us))


def _has_residue(vehicle: TrackedVehicle, erasure: Erasure) -> bool:
    """Of trips that are not in its history: those that it has dropped, or that taught nothing."""
    state = vehicle.model.state
    if state.first_trip:
        oldest_us = int(np.asarray(state.history)["start_us"].min())
        if erasure.covers(0, oldest_us):
            return True
    starts_us = np.asarray(state.table("open_trips"))["start_us"].tolist()
    return any(erasure.covers(each, each) for each in starts_us if each)
