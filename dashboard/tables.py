"""The store's SQL: one row for each record, and totals that triggers keep equal to those rows.

A total is added when its row comes and taken back when it goes, so it depends only on which rows
exist, never on the order of records, erasures and retention. `position` is the record's partition
and offset. `claim` and the means of regret are integers in `rows.UNIT`.
"""

_TABLES = """
CREATE TABLE trips (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, event_id, time,
    prediction_event_id, model, regret_model, trip_number, band, opens_band,
    source_place, end_place, lat, lon, place_changes,
    hit, regret_model_hit, miss_distance_m, claim, claim_bin,
    mean_distribution, mean_state_space, step_total, step_state_space,
    cumulative_total, cumulative_distribution, cumulative_state_space, exact,
    UNIQUE (vehicle_id, time_us, event_id)
);
CREATE TABLE predictions (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, time_us, event_id, time,
    place_id, probability,
    UNIQUE (vehicle_id, time_us, event_id)
);
CREATE TABLE dead_letters (
    position INTEGER PRIMARY KEY, vehicle_id TEXT, named_vehicle_id TEXT, time_us, logged_us,
    reason, message, value, value_encoding, origin
);
CREATE INDEX dead_letters_by_key ON dead_letters (vehicle_id);
CREATE INDEX dead_letters_by_name ON dead_letters (named_vehicle_id);
CREATE INDEX dead_letters_by_reason ON dead_letters (reason, logged_us);
CREATE TABLE unreadable (stream, position, PRIMARY KEY (stream, position)) WITHOUT ROWID;
CREATE TABLE erasures (vehicle_id TEXT PRIMARY KEY, time_us) WITHOUT ROWID;

CREATE TABLE totals (
    band, claim_bin, model, regret_model,
    trips, scored, hits, regret_model_scored, regret_model_hits, claim,
    openers, mean_distribution, mean_state_space,
    PRIMARY KEY (band, claim_bin, model, regret_model)
) WITHOUT ROWID;
CREATE TABLE reasons (reason PRIMARY KEY, count) WITHOUT ROWID;
CREATE TABLE vehicles (
    vehicle_id TEXT PRIMARY KEY,
    predictions DEFAULT 0, trips DEFAULT 0, scored DEFAULT 0, hits DEFAULT 0,
    -- Store.summarise fills these in, for the vehicles that are stale.
    stale DEFAULT 1, folded_id, synthetic, last_us, last_time,
    learned, distribution, state_space, past, recent, recent_trips, cause
) WITHOUT ROWID;
CREATE INDEX stale_vehicles ON vehicles (stale) WHERE stale = 1;

CREATE TRIGGER skip_erased_dead_letters BEFORE INSERT ON dead_letters
WHEN NEW.time_us < (SELECT time_us FROM erasures WHERE vehicle_id = NEW.named_vehicle_id)
BEGIN SELECT RAISE(IGNORE); END;
"""

_SKIP_ERASED = """
CREATE TRIGGER skip_erased_from_{table} BEFORE INSERT ON {table}
WHEN NEW.time_us < (SELECT time_us FROM erasures WHERE vehicle_id = NEW.vehicle_id)
BEGIN SELECT RAISE(IGNORE); END;
"""

_KEEP_TOTALS = """
CREATE TRIGGER trips_{change} AFTER {change} ON trips BEGIN
    INSERT INTO totals VALUES (
        {row}.band, {row}.claim_bin, {row}.model, {row}.regret_model,
        {sign}, {sign} * ({row}.hit IS NOT NULL), {sign} * ({row}.hit IS 1),
        {sign} * ({row}.regret_model_hit IS NOT NULL), {sign} * ({row}.regret_model_hit IS 1),
        {sign} * {row}.claim, {sign} * {row}.opens_band,
        {sign} * {row}.mean_distribution, {sign} * {row}.mean_state_space
    ) ON CONFLICT (band, claim_bin, model, regret_model) DO UPDATE SET
        trips = trips + excluded.trips,
        scored = scored + excluded.scored,
        hits = hits + excluded.hits,
        regret_model_scored = regret_model_scored + excluded.regret_model_scored,
        regret_model_hits = regret_model_hits + excluded.regret_model_hits,
        claim = claim + excluded.claim,
        openers = openers + excluded.openers,
        mean_distribution = mean_distribution + excluded.mean_distribution,
        mean_state_space = mean_state_space + excluded.mean_state_space;
    INSERT INTO vehicles (vehicle_id, trips, scored, hits) VALUES (
        {row}.vehicle_id, {sign}, {sign} * ({row}.hit IS NOT NULL), {sign} * ({row}.hit IS 1)
    ) ON CONFLICT (vehicle_id) DO UPDATE SET
        trips = trips + excluded.trips,
        scored = scored + excluded.scored,
        hits = hits + excluded.hits,
        stale = 1;
END;
CREATE TRIGGER predictions_{change} AFTER {change} ON predictions BEGIN
    INSERT INTO vehicles (vehicle_id, predictions) VALUES ({row}.vehicle_id, {sign})
    ON CONFLICT (vehicle_id) DO UPDATE SET predictions = predictions + {sign}, stale = 1;
END;
CREATE TRIGGER dead_letters_{change} AFTER {change} ON dead_letters BEGIN
    INSERT INTO reasons VALUES ({row}.reason, {sign})
    ON CONFLICT (reason) DO UPDATE SET count = count + {sign};
END;
"""

ERASABLE_TABLES = ("trips", "predictions", "dead_letters")

SCHEMA = "".join(
    [
        _TABLES,
        *(_SKIP_ERASED.format(table=table) for table in ERASABLE_TABLES),
        _KEEP_TOTALS.format(change="INSERT", row="NEW", sign=1),
        _KEEP_TOTALS.format(change="DELETE", row="OLD", sign=-1),
    ]
)
