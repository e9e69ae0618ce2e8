"""The index's SQL: one row for each record, and totals that triggers keep equal to those rows.

A total is added when its row comes and taken back when it goes, so it depends only on which rows
exist, never on the order of records, erasures and retention. `position` is the record's partition
and offset. `claim`, `step` and the sums in a `curve` are integers in `rows.UNIT`.
"""

from ...schemas.times import HOUR_US
from .sphere import NEAR_M

# An index on disk holds this number. Any change to this file needs a new one, and a migration.
FORMAT = 2

_RECORDS = """
CREATE TABLE trips (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, logged_us, event_id, time,
    prediction_event_id, model, model_version, regret_model, trip_number, band,
    source_place, end_place, lat, lon, zone, duration_s, place_changes,
    hit, hit_at_quarter, hit_at_half, hit_at_three_quarters, regret_model_hit, miss_distance_m,
    claim, claim_bin, step, cumulative_distribution, cumulative_state_space, curve,
    start_us, start_zone, is_late,
    UNIQUE (vehicle_id, time_us, event_id)
);
CREATE TABLE shadow_trips (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, logged_us, event_id,
    model, model_version, trip_number, hit, hit_at_half, start_us, miss_distance_m,
    UNIQUE (vehicle_id, time_us, event_id)
);
-- A trip that a later event has disproved. The position and the times are that later event's.
CREATE TABLE replaced (
    stream, position, vehicle_id TEXT, time_us, logged_us, event_id TEXT, prediction_event_id,
    PRIMARY KEY (vehicle_id, stream, event_id)
) WITHOUT ROWID;
CREATE TABLE predictions (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, logged_us, event_id, time,
    place_id, zone, probability,
    UNIQUE (vehicle_id, time_us, event_id)
);
-- The predictions and updates of recent trips. `event` is their JSON, compressed.
CREATE TABLE forecasts (
    stream, position, vehicle_id TEXT, time_us, logged_us, prediction_event_id TEXT,
    utc_offset_s, start_us, expires_us, elapsed_s, lat, lon,
    place_id, zone, pick_lat, pick_lon, probability, eta_s, zones, event,
    stopped_s DEFAULT 0, here_zone, late_chance DEFAULT 0,
    UNIQUE (vehicle_id, prediction_event_id, time_us)
);
CREATE INDEX forecasts_by_position ON forecasts (stream, position);
-- Each vehicle's latest arrivals, departures and losses of signal. `planned` is compressed.
CREATE TABLE stops (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, logged_us, event_id, time, type TEXT,
    lat, lon, zone, place_id, stop_id, stay, late_chance, planned,
    UNIQUE (vehicle_id, type, time_us, event_id)
);
CREATE TABLE dead_letters (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, named_vehicle_id TEXT, time_us, logged_us,
    reason, message, value, value_encoding, origin
);
CREATE INDEX dead_letters_by_key ON dead_letters (vehicle_id);
CREATE INDEX dead_letters_by_name ON dead_letters (named_vehicle_id);
CREATE INDEX dead_letters_by_reason ON dead_letters (reason, logged_us);
CREATE TABLE unreadable (stream, position, logged_us, PRIMARY KEY (stream, position)) WITHOUT ROWID;
-- `from_us` is 0 for all that came before a time, and `requested_us` if no later trip was kept.
-- A row that `spares_trips` is the span of an erased trip, and takes that trip's other events.
CREATE TABLE erasures (
    vehicle_id TEXT, from_us, until_us, spares_trips, requested_us,
    PRIMARY KEY (vehicle_id, from_us, until_us, spares_trips)
) WITHOUT ROWID;

CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE topics (stream INTEGER PRIMARY KEY, cluster_id, name, topic_id);
CREATE TABLE next_offsets (stream, partition, offset, PRIMARY KEY (stream, partition));
-- Each stream's latest event.
CREATE TABLE clocks (stream INTEGER PRIMARY KEY, time_us, logged_us, utc_offset_s);
"""

_DERIVED = """
CREATE TABLE vehicles (
    vehicle_id TEXT PRIMARY KEY,
    predictions DEFAULT 0, trips DEFAULT 0, scored DEFAULT 0, hits DEFAULT 0,
    -- summaries.py fills these in, for the vehicles that are stale.
    stale DEFAULT 1, folded_id, last_us, last_time, learned, distribution, state_space,
    past_hit_rate, recent_hit_rate, hit_rate_fell, past_regret, recent_regret, regret_rose, cause
) WITHOUT ROWID;
CREATE INDEX stale_vehicles ON vehicles (stale) WHERE stale = 1;

-- The index holds each of the vehicle's trips from the first to number `reach`.
CREATE TABLE histories (vehicle_id TEXT PRIMARY KEY, reach, bands) WITHOUT ROWID;

-- After a correction a trip number can come again, and then only its latest curve counts.
CREATE TABLE vehicle_curves (
    vehicle_id TEXT, trip_number, curve, UNIQUE (vehicle_id, trip_number)
);

-- A trip that has forecasts. It is under way until its end, or else until it is given up.
-- One that was disproved lasts no time at all.
CREATE TABLE tracks (
    vehicle_id TEXT, prediction_event_id TEXT, start_us, utc_offset_s, end_us, until_us,
    PRIMARY KEY (vehicle_id, prediction_event_id)
) WITHOUT ROWID;
CREATE INDEX tracks_by_start ON tracks (vehicle_id, start_us);
CREATE INDEX tracks_by_end ON tracks (until_us);
CREATE TRIGGER drop_empty_track AFTER DELETE ON forecasts BEGIN
    DELETE FROM tracks
    WHERE vehicle_id = OLD.vehicle_id AND prediction_event_id = OLD.prediction_event_id
    AND NOT EXISTS (
        SELECT 1 FROM forecasts
        WHERE vehicle_id = OLD.vehicle_id AND prediction_event_id = OLD.prediction_event_id
    );
END;

-- How far off the arrival time was that stood after each quarter of a trip; -1 if there was none.
CREATE TABLE arrival_errors (
    trip, quarter, elapsed_s, hit, error_s, PRIMARY KEY (trip, quarter)
) WITHOUT ROWID;

-- How the arrival time for the true end fared, at some minutes before that end.
CREATE TABLE arrival_scores (
    trip, bucket, off_middle_s, time_us, has_plan, is_on_time, is_in_band,
    PRIMARY KEY (trip, bucket)
) WITHOUT ROWID;

-- A trip that both the live and the shadow application scored. The event id depends only on the
-- input, so they share it. Both hits are at one radius, whatever each application's own is.
CREATE TABLE pairs (
    trip INTEGER PRIMARY KEY, shadow_trip UNIQUE, vehicle_id, time_us, model, model_version,
    hit, shadow_hit, hit_at_half, shadow_hit_at_half, trip_number, shadow_trip_number,
    has_other_radius
);
CREATE TRIGGER drop_scores AFTER DELETE ON trips BEGIN
    DELETE FROM arrival_errors WHERE trip = OLD.position;
    DELETE FROM arrival_scores WHERE trip = OLD.position;
    DELETE FROM pairs WHERE trip = OLD.position;
END;
CREATE TRIGGER drop_pair AFTER DELETE ON shadow_trips BEGIN
    DELETE FROM pairs WHERE shadow_trip = OLD.position;
END;
"""

# A distance is rounded, so within a metre of the radius the event's own word counts.
_LIVE_HIT, _SHADOW_HIT = (
    f"iif(abs({miss} - {NEAR_M}) > 1, {miss} < {NEAR_M}, {side}.hit)"
    for side, miss in [("live", "live.miss_distance_m"), ("shadow", "shadow.miss_distance_m")]
)
_PAIR = f"""
CREATE TRIGGER pair_{{table}} AFTER INSERT ON {{table}} BEGIN
    INSERT INTO pairs SELECT live.position, shadow.position, vehicle_id, time_us,
        shadow.model, shadow.model_version, {_LIVE_HIT}, {_SHADOW_HIT},
        live.hit_at_half, shadow.hit_at_half, live.trip_number, shadow.trip_number,
        live.hit != {_LIVE_HIT} OR shadow.hit != {_SHADOW_HIT}
    FROM trips AS live JOIN shadow_trips AS shadow USING (vehicle_id, time_us, event_id)
    WHERE {{side}}.position = NEW.position AND live.hit + shadow.hit IS NOT NULL;
END;
"""

_SKIP_ERASED = """
CREATE TRIGGER skip_erased_{table}_by_{column} BEFORE INSERT ON {table} WHEN EXISTS (
    SELECT 1 FROM erasures WHERE vehicle_id = NEW.{column} AND ({is_erased})
) BEGIN SELECT RAISE(IGNORE); END;
"""

_COUNT_FOR_VEHICLE = """
CREATE TRIGGER count_{change}_trips AFTER {change} ON trips BEGIN
    INSERT INTO vehicles (vehicle_id, trips, scored, hits) VALUES (
        {row}.vehicle_id, {sign}, {sign} * ({row}.hit IS NOT NULL), {sign} * ({row}.hit IS 1)
    ) ON CONFLICT (vehicle_id) DO UPDATE SET
        trips = trips + excluded.trips,
        scored = scored + excluded.scored,
        hits = hits + excluded.hits,
        stale = 1;
END;
CREATE TRIGGER count_{change}_predictions AFTER {change} ON predictions BEGIN
    INSERT INTO vehicles (vehicle_id, predictions) VALUES ({row}.vehicle_id, {sign})
    ON CONFLICT (vehicle_id) DO UPDATE SET predictions = predictions + {sign}, stale = 1;
END;
"""
_CHANGES = (("INSERT", "NEW", 1), ("DELETE", "OLD", -1))

# Each table and column by which an erasure finds a vehicle's records.
ERASABLE = (
    ("trips", "vehicle_id"),
    ("shadow_trips", "vehicle_id"),
    ("replaced", "vehicle_id"),
    ("predictions", "vehicle_id"),
    ("stops", "vehicle_id"),
    ("forecasts", "vehicle_id"),
    ("dead_letters", "vehicle_id"),
    ("dead_letters", "named_vehicle_id"),
)
# The tables whose rows know when their trip began.
WITH_START = ("trips", "shadow_trips", "forecasts")
# What was predicted for the trips that are kept still lists the places of those that are not.
_KNEW_TOO_MUCH = "{row}.logged_us < requested_us"
# An arrival does not say when its trip began, so it goes if its departure has.
_HAS_NO_DEPARTURE = """{row}.type != 'departed' AND NOT EXISTS (
    SELECT 1 FROM stops AS began WHERE began.vehicle_id = {row}.vehicle_id
    AND began.type = 'departed' AND began.time_us <= {row}.time_us
    AND (began.time_us >= until_us OR {row}.time_us < from_us)
)"""
_ERASED_IF = {
    "trips": "NOT spares_trips AND ({touches})",
    "shadow_trips": "NOT spares_trips AND ({touches})",
    "replaced": "from_us = 0 AND ({touches})",
    "forecasts": "{touches} OR " + _KNEW_TOO_MUCH,
    "stops": "{touches} OR " + f"{_KNEW_TOO_MUCH} OR {_HAS_NO_DEPARTURE}",
}


def is_erased(table: str, row: str) -> str:
    """SQL for whether `row` of this table falls to the row of `erasures` that is in scope."""
    start = "start_us" if table in WITH_START else "time_us"
    # As in a worker, either clock counts, since a vehicle's own may run ahead.
    touches = f"""{row}.{start} < until_us AND {row}.time_us >= from_us
        OR ({row}.time_us IS NULL OR from_us = 0)
        AND {row}.logged_us >= from_us AND {row}.logged_us < until_us"""
    return _ERASED_IF.get(table, "{touches}").format(touches=touches, row=row)


def _totals(
    name: str, source: str, keys: dict[str, str], sums: dict[str, str], rows: str = "WHERE true"
) -> str:
    """A table that stays equal to `SELECT keys, count(*), sums FROM source GROUP BY keys`.

    In the expressions, `@` stands for the row of `source`. `rows` can filter it or unnest it.
    """
    sums = {"count": "1"} | sums
    key = ", ".join(keys)
    sql = f"CREATE TABLE {name} ({key}, {', '.join(sums)}, PRIMARY KEY ({key})) WITHOUT ROWID;"
    for change, row, sign in _CHANGES:
        values = ", ".join([*keys.values(), *(f"{sign} * ({term})" for term in sums.values())])
        added = ", ".join(f"{column} = {column} + excluded.{column}" for column in sums)
        matches = " AND ".join(f"{column} = {term}" for column, term in keys.items())
        # A total of nothing must go, where its key names something that may have been erased.
        is_named = keys.keys() & {"vehicle_id", "zone"}
        tidy = f"DELETE FROM {name} WHERE {matches} AND count = 0;" if is_named else ""
        sql += f"""CREATE TRIGGER {name}_{change} AFTER {change} ON {source} BEGIN
            INSERT INTO {name} SELECT {values} {rows} ON CONFLICT ({key}) DO UPDATE SET {added};
            {tidy if sign < 0 else ""}
        END;""".replace("@", f"{row}.")
    return sql


def _columns(*names: str) -> dict[str, str]:
    return {name: f"@{name}" for name in names}


def _unnested(*names: str) -> dict[str, str]:
    """The items of the JSON array that `json_each` is at."""
    return {name: f"json_extract(value, '$[{index}]')" for index, name in enumerate(names)}


_HOUR = {"hour": f"@time_us / {HOUR_US}"}
_HITS = {
    "scored": "@hit IS NOT NULL",
    "hits": "@hit IS 1",
    "regret_model_scored": "@regret_model_hit IS NOT NULL",
    "regret_model_hits": "@regret_model_hit IS 1",
}
_BOTH_AT_HALF = "(@hit_at_half + @shadow_hit_at_half IS NOT NULL)"
_POINT = _unnested("trip_number", "distribution", "state_space")
_BAND = _unnested("band", *_HITS)

_TOTALS = [
    _totals("by_model", "trips", _columns("model", "regret_model"), _HITS),
    _totals("by_hour", "trips", _HOUR, _HITS | _columns("step")),
    _totals(
        "by_claim",
        "trips",
        _columns("claim_bin"),
        _columns("claim", "hit"),
        "WHERE @claim_bin >= 0",
    ),
    _totals(
        "en_route_hits",
        "trips",
        _columns("hit", "hit_at_quarter", "hit_at_half", "hit_at_three_quarters"),
        {},
        "WHERE @hit + @hit_at_half IS NOT NULL",
    ),
    _totals("by_error", "arrival_errors", _columns("quarter", "error_s", "hit"), {}),
    _totals(
        "curves",
        "vehicle_curves",
        {"horizon": "@trip_number", "trip_number": _POINT.pop("trip_number")},
        _POINT,
        "FROM json_each(@curve) WHERE true",
    ),
    _totals(
        "cohorts",
        "histories",
        {"reach": "@reach", "band": _BAND.pop("band")},
        _BAND,
        "FROM json_each(@bands) WHERE true",
    ),
    _totals("by_zone", "trips", _columns("zone"), {}, "WHERE @zone NOT NULL"),
    _totals(
        "scores_by_hour",
        "arrival_scores",
        _HOUR | _columns("has_plan", "bucket"),
        _columns("is_on_time", "is_in_band"),
    ),
    _totals("reasons", "dead_letters", _columns("reason"), {}),
    _totals("pairs_by_hour", "pairs", _HOUR, _columns("hit", "shadow_hit")),
    _totals("pairs_by_model", "pairs", _columns("model", "model_version"), {}),
    _totals(
        "pairs_by_vehicle",
        "pairs",
        _columns("vehicle_id"),
        _columns("hit", "shadow_hit", "trip_number", "shadow_trip_number", "has_other_radius")
        | {
            "both_hit": "@hit AND @shadow_hit",
            "at_half": _BOTH_AT_HALF,
            "hit_at_half": f"{_BOTH_AT_HALF} AND @hit_at_half",
            "shadow_hit_at_half": f"{_BOTH_AT_HALF} AND @shadow_hit_at_half",
        },
    ),
]

SCHEMA = "".join(
    [
        _RECORDS,
        _DERIVED,
        _PAIR.format(table="trips", side="live"),
        _PAIR.format(table="shadow_trips", side="shadow"),
        *(
            _SKIP_ERASED.format(table=table, column=column, is_erased=is_erased(table, "NEW"))
            for table, column in ERASABLE
        ),
        *(_COUNT_FOR_VEHICLE.format(change=c, row=row, sign=sign) for c, row, sign in _CHANGES),
        *_TOTALS,
    ]
)
