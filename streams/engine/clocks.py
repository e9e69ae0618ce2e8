"""Judge each vehicle's clock by Kafka's timestamps, which tell the time when a record is prompt.

A clock that leaps ahead has its records set aside until it is back. One that is steadily off is
believed as it is, so that late records and repeats still fit, and its outputs are put right.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from operator import attrgetter, sub
from typing import Any

from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, FixRun, Kind, TripEvent
from ...schemas.times import HOUR_US, SECOND_US
from ...trips.cutting.clock_jumps import JUMP_US, clock_ahead
from ..state.cache import VehicleCache
from ..state.fix_log import times_in
from .inbox import Record

_MINUTE_US = 60 * SECOND_US
# A prompt record's time is this near to its timestamp, once the clock's error is taken off.
_PROMPT_US = 2 * _MINUTE_US
# A wrong time zone is off by half hours, and up to this much. A record that lags by any other
# steady amount is merely late.
_ZONE_STEP_US, _MOST_BEHIND_US = 30 * _MINUTE_US, 14 * HOUR_US + _PROMPT_US
# How long an error must hold to count as steady, and how long if the clock has leapt to it.
_STEADY_US, _STEADY_AFTER_LEAP_US = 10 * SECOND_US, 15 * _MINUTE_US
# Timestamps that differ more from the worker's own clock may be the ones that are wrong.
_TRUSTED_US = 10 * _MINUTE_US
_DELAYED_US = 5 * _MINUTE_US
_MOST_MIN = 2**15 - 1  # What a vehicle can store.
_received_us = attrgetter("received_us")


@dataclass(slots=True)
class _Clock:
    # By how much its latest believed record was dated after its timestamp, unless that was late.
    lead_us: int | None = None
    # A lead that differs from the known error, and the timestamp since which it has held.
    new_lead_us: int | None = None
    new_since_us: int = 0
    is_set_aside: bool = False

    def has_leapt(self, lead_us: int) -> bool:
        return self.lead_us is not None and lead_us >= max(self.lead_us, 0) + JUMP_US

    def held_us(self, lead_us: int, received_us: int) -> int:
        """For how long its records have come at the real rate, with about this lead."""
        held_us = received_us - self.new_since_us
        drift_us = min(_PROMPT_US, 5 * SECOND_US + held_us // 4)
        if self.new_lead_us is None or abs(lead_us - self.new_lead_us) > drift_us:
            self.new_lead_us, self.new_since_us, held_us = lead_us, received_us, 0
        return held_us


class Clocks:
    """What is known of the clocks of one partition's vehicles, beyond each one's stored error."""

    def __init__(self, vehicles: VehicleCache) -> None:
        self._vehicles = vehicles
        self._clocks: dict[str, _Clock] = {}

    def believes(
        self, run: FixRun, records: list[Record], now_us: int, tally: Counter[str]
    ) -> bool:
        """False if the fixes must each be judged, since some are dated well ahead of the others."""
        if records[-1].line:
            return True
        leads_us = list(map(sub, times_in(run.packed), map(_received_us, records)))
        if (most_us := max(leads_us)) >= JUMP_US:
            clock = self._clocks.get(run.vehicle_id)
            if most_us - min(leads_us) >= JUMP_US or (clock and clock.has_leapt(most_us)):
                return False
        error_us = self._follow(run.vehicle_id, leads_us[-1], records[-1].received_us, now_us)
        _count(leads_us[-1], error_us, len(records), tally)
        return True

    def judge(
        self, event: TripEvent | Fix, record: Record, now_us: int, tally: Counter[str]
    ) -> bool | Rejection:
        """Whether it is believed. The first of a stretch that is not gets the reason instead."""
        lead_us, clock = event.time_us - record.received_us, self._clocks.get(event.vehicle_id)
        is_fix = event.kind is Kind.POSITION
        if (
            clock
            and clock.has_leapt(lead_us)
            and clock.held_us(lead_us, record.received_us) < _STEADY_AFTER_LEAP_US
        ):
            tally["misdated_fixes"] += is_fix
            is_told, clock.is_set_aside = clock.is_set_aside and is_fix, True
            return False if is_told else clock_ahead(lead_us)
        error_us = self._follow(event.vehicle_id, lead_us, record.received_us, now_us)
        _count(lead_us, error_us, is_fix, tally)
        return True

    def _follow(self, vehicle_id: str, lead_us: int, received_us: int, now_us: int) -> int:
        """Take note of a record that is believed. Returns the clock's error, as now known."""
        if lead_us < -_MOST_BEHIND_US:
            return 0
        error_us = self._vehicles.glance_at(vehicle_id).metadata.clock_error_min * _MINUTE_US
        if (clock := self._clocks.get(vehicle_id)) is None:
            clock = self._clocks[vehicle_id] = _Clock(error_us or None)
        if abs(lead_us - error_us) <= _PROMPT_US:
            clock.lead_us, clock.new_lead_us, clock.is_set_aside = lead_us, None, False
            return error_us
        zone_us = round(lead_us / _ZONE_STEP_US) * _ZONE_STEP_US
        is_zone = abs(lead_us - zone_us) <= _PROMPT_US and zone_us != -_ZONE_STEP_US
        # No delay makes a record early, so a clock that was never seen right needs no more proof.
        is_plain = is_zone and zone_us > 0 and clock.lead_us is None
        is_steady = clock.held_us(lead_us, received_us) >= _STEADY_US or is_plain
        is_error = is_steady and (is_zone or lead_us > _PROMPT_US)
        if is_error or lead_us > error_us:
            clock.lead_us = lead_us
        if is_error and abs(now_us - received_us) <= _TRUSTED_US:
            error_min = min(round((zone_us if is_zone else lead_us) / _MINUTE_US), _MOST_MIN)
            vehicle = self._vehicles[vehicle_id]
            vehicle.metadata = vehicle.metadata._replace(clock_error_min=error_min)
            return error_min * _MINUTE_US
        return error_us


def with_true_times(value: Any, error_min: int) -> Any:
    """An output whose times are on a clock that leads by this much, with the true times."""
    if isinstance(value, list):
        return [with_true_times(each, error_min) for each in value]
    if not isinstance(value, dict):
        return value
    return {
        name: (datetime.fromisoformat(each) - timedelta(minutes=error_min)).isoformat()
        if each and name.endswith("time")
        else with_true_times(each, error_min)
        for name, each in value.items()
    }


def _count(lead_us: int, error_us: int, fixes: int, tally: Counter[str]) -> None:
    if error_us:
        tally["redated_fixes"] += fixes
    if lead_us < error_us - _DELAYED_US:
        tally["delayed_fixes"] += fixes
