"""What `run` and `segment` make of fixes that are out of order, repeated or wrongly dated."""

import csv

import orjson
import pytest

from tests.streams.engine.test_wrong_clocks import with_a_leap
from tests.support.commands import tripcast
from tests.support.deliveries import standing_trips
from tests.support.outcomes import direct_outcome, folder_outcome
from tests.support.records import tracked_commute
from tripcast.streams.engine.batch import Output
from tripcast.streams.results import writing_results

RECORDS = tracked_commute("a", range(3))


def trips_in(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def write_log(path, records):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["vehicle_id", "time", "lat", "lon"])
        writer.writeheader()
        writer.writerows(orjson.loads(record.value) for record in records)
    return path


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_both_leave_out_a_leap_of_the_clock_and_end_with_the_same_account(tmp_path, step):
    untidy = write_log(tmp_path / "a.csv", (with_a_leap(RECORDS, 40, 10, 5) + RECORDS[-1:])[::step])
    clean = write_log(tmp_path / "b.csv", RECORDS[:40] + RECORDS[50:])
    account = "187 read, 1 repeats; lost: 10 dated by a clock that leapt"
    assert account in tripcast("segment", untidy, "--out", tmp_path / "a-trips.csv").stderr
    tripcast("segment", clean, "--out", tmp_path / "b-trips.csv")
    assert trips_in(tmp_path / "a-trips.csv") == trips_in(tmp_path / "b-trips.csv")
    assert account in tripcast("run", untidy, "--direct", "--out", tmp_path / "out").stdout


def test_the_results_of_a_run_have_no_trip_that_was_replaced(tmp_path):
    late = RECORDS[:50] + RECORDS[62:] + RECORDS[50:62]
    results = direct_outcome(late, positions="cut")
    assert len(results.regret["a"]) == 7
    with writing_results(tmp_path / "out") as written:
        written.write(Output.REGRET, map(orjson.dumps, results.regret["a"]))
    kept = folder_outcome(tmp_path / "out").regret["a"]
    assert [event["time"] for event in sorted(kept, key=lambda event: event["time"])] == [
        trip[3] for trip in standing_trips(direct_outcome(RECORDS, positions="cut"))["a"]
    ]
    assert (written.written[Output.REGRET], written.scored) == (6, 5)
