from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tripcast.schemas.times import HOUR_US, format_time, formatter_from, parse_time

STOCKHOLM = ZoneInfo("Europe/Stockholm")
INSTANT_US = 1_772_433_670_000_000  # 2026-03-02T06:41:10Z


@pytest.mark.parametrize(
    ("written", "utc_offset_s"),
    [
        ("2026-03-02T07:41:10+01:00", 3600),
        ("2026-03-02T01:41:10-05:00", -18_000),
        ("2026-03-02T12:26:10+0545", 20_700),
        ("2026-03-02 08:41:10 +0200", 7200),
        ("2026-03-02 08:41:10+02", 7200),
        # None of the rest says where the vehicle is, so the zone does.
        ("2026-03-02T06:41:10+00:00", 3600),
        ("2026-03-02 06:41:10+00", 3600),
        ("2026-03-02T06:41:10Z", 3600),
        ("2026-03-02t06:41:10z", 3600),
        ("2026-03-02T06:41:10-00:00", 3600),
        ("2026-03-02T06:41:10.000000000Z", 3600),
        (" 2026-03-02 07:41:10\n", 3600),
        (1_772_433_670, 3600),
        (1_772_433_670_000, 3600),
        (1_772_433_670.0, 3600),
        ("1772433670", 3600),
        ("1772433670000", 3600),
        ("1.77243367E12", 3600),
    ],
)
def test_spellings_of_one_instant(written, utc_offset_s):
    assert parse_time(written, STOCKHOLM) == (INSTANT_US, utc_offset_s)


@pytest.mark.parametrize(
    "written",
    [
        *(None, True, [], {}, float("nan"), "", "now", "nan", "0x10", "1_772_433_670"),
        "\u0661\u0667\u0667\u0662\u0664\u0663\u0663\u0666\u0667\u0660",
        "2026-03-02",
        "03/04/2026 07:41",
        "2026-02-30T07:41:10Z",
        "2026-03-02T24:00:00Z",
        "2026-03-02T07:41.5",
        "2026-03-02T07:41:61Z",
        "2026-03-02T07:41:10+23:00",
        "2026-03-02T07:41:10+01:00:30",
        "2026-03-02T07:41:10+01:75",
        "2026-03-02T07:41:10 CET",
    ],
)
def test_what_is_no_time(written):
    with pytest.raises(ValueError):
        parse_time(written, STOCKHOLM)


@pytest.mark.parametrize("written", [INSTANT_US, float("inf"), "1e999", "9999-12-31T23:59:59Z"])
def test_what_no_calendar_holds(written):
    with pytest.raises(OverflowError):
        parse_time(written, STOCKHOLM)


def test_a_leap_second_stays_in_its_minute():
    assert format_time(*parse_time("2016-12-31T23:59:60.5Z", UTC)).startswith("2016-12-31T23:59:59")


def test_a_commute_keeps_its_local_hour_and_true_length_across_a_clock_change():
    before, after = (parse_time(f"2026-03-{day} 07:30", STOCKHOLM) for day in (28, 29))
    assert after[0] - before[0] == 23 * HOUR_US
    assert format_time(*before) == "2026-03-28T07:30:00+01:00"
    assert format_time(*after) == "2026-03-29T07:30:00+02:00"


def test_instants_in_the_hour_that_autumn_repeats_stay_apart():
    first, second = (parse_time(f"2026-10-25T0{hour}:30:00Z", STOCKHOLM) for hour in (0, 1))
    assert format_time(*first) == "2026-10-25T02:30:00+02:00"
    assert format_time(*second) == "2026-10-25T02:30:00+01:00"


@given(st.integers(946_684_800_000, 4_102_444_800_000), st.integers(-14 * 60, 14 * 60))
def test_every_form_of_a_time_reads_back_exactly(milliseconds, offset_minutes):
    time_us, offset_s = milliseconds * 1000, offset_minutes * 60
    for form in (milliseconds, str(milliseconds), milliseconds / 1000, str(milliseconds / 1000)):
        assert parse_time(form, UTC) == (time_us, 0)
    moment = datetime.fromtimestamp(milliseconds / 1000, timezone(timedelta(seconds=offset_s)))
    assert format_time(time_us, offset_s) == moment.isoformat()
    local_s = offset_s or moment.astimezone(STOCKHOLM).utcoffset().total_seconds()
    assert parse_time(moment.isoformat(), STOCKHOLM) == (time_us, local_s)


@given(st.integers(946_684_800, 4_102_444_800), st.sampled_from(["", "Z", "+05:45", "-0330"]))
def test_the_seconds_of_a_minute_that_was_read_before_are_added_to_it(seconds, offset):
    for second in range(seconds, seconds + 70, 7):
        written = datetime.fromtimestamp(second, UTC).isoformat()[:19] + offset
        assert parse_time(written, STOCKHOLM) == parse_time(f"   {written}", STOCKHOLM)


@given(
    st.integers(10**15, 4 * 10**15), st.integers(-14 * 60, 14 * 60), st.integers(-(10**5), 10**5)
)
def test_a_later_time_is_written_as_any_other(time_us, offset_minutes, seconds):
    offset_s = offset_minutes * 60
    expected = format_time(time_us + seconds * 10**6, offset_s)
    assert formatter_from(time_us, offset_s)(seconds) == expected
