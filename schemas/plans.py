"""The checks that make a dispatcher's plan of a record's fields."""

import math

from .dead_letters import Reason, RefusedError
from .events import DEFAULT_RADIUS_M, Plan, PlannedStop
from .times import DAY_S, DAY_US
from .validation import EventValidator, Fields, number_in, position_in

MAX_STOPS = 500
MAX_RADIUS_M = 2000.0
LAPSES_AFTER_US = DAY_US


def validate_plan(
    validator: EventValidator, vehicle_id: str, fields: Fields, received_us: int
) -> Plan:
    """Raises `RefusedError`. One faulty stop refuses the plan, since its times would be wrong."""
    time_us, _ = validator.time(fields.get("time"), received_us)
    listed = fields.get("stops")
    if not isinstance(listed, list):
        raise RefusedError(
            Reason.BAD_PLAN, "stops is missing or not a list; send [] to clear the plan"
        )
    if len(listed) > MAX_STOPS:
        raise RefusedError(
            Reason.BAD_PLAN, f"stops has over {MAX_STOPS} entries; send the next {MAX_STOPS}"
        )
    stops: dict[str, PlannedStop] = {}
    for number, entry in enumerate(listed):
        try:
            stop = _stop(validator, entry, time_us)
            if stops.setdefault(stop.stop_id, stop) is not stop:
                raise RefusedError(
                    Reason.BAD_PLAN, "stop_id is that of an earlier stop; give each visit its own"
                )
        except RefusedError as refused:
            message = f"stops[{number}]: {refused.rejection.message}"
            raise RefusedError(Reason.BAD_PLAN, message) from None
    return Plan(vehicle_id, time_us, tuple(stops.values()))


def _stop(validator: EventValidator, entry: object, plan_us: int) -> PlannedStop:
    if not isinstance(entry, dict):
        raise RefusedError(Reason.BAD_PLAN, "it is no object; send stop_id, lat and lon")
    if (stop_id := validator.id("stop_id", entry.get("stop_id"))) is None:
        raise RefusedError(Reason.BAD_PLAN, "stop_id is missing or empty; send one")
    planned_us = None
    if entry.get("planned_time") not in (None, ""):
        try:
            # A plan looks ahead, so its stops may be dated far later than any event.
            planned_us, _ = validator.time(entry["planned_time"], plan_us + 365 * DAY_US)
        except RefusedError as refused:
            raise RefusedError(Reason.BAD_PLAN, f"planned_{refused.rejection.message}") from None
    return PlannedStop(
        stop_id,
        *position_in(entry),
        _amount(entry, "radius_m", MAX_RADIUS_M) or DEFAULT_RADIUS_M,
        planned_us,
        _amount(entry, "service_s", DAY_S),
        _amount(entry, "drive_s", DAY_S),
    )


def _amount(entry: Fields, name: str, most: float) -> float | None:
    """Zero is unknown, since Protobuf sends it for a number that was never set."""
    if entry.get(name) in (None, ""):
        return None
    amount = number_in(entry[name])
    if amount is None or not (math.isfinite(amount) and 0 <= amount <= most):
        raise RefusedError(
            Reason.BAD_PLAN, f"{name} is not a number from 0 to {most:,.0f}; check its unit"
        )
    return amount or None
