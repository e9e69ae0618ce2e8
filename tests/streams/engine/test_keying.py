import pytest

from tripcast.streams.engine.keying import KeyingCheck
from tripcast.streams.kafka.partitioning import partition_for

KEYS = [b"car-%d" % number for number in range(400)]


def placed_here(partitioner):
    return [key for key in KEYS if partition_for(key, 8, partitioner) == 3]


@pytest.mark.parametrize("partitioner", ["murmur2", "crc32", "fnv1a"])
def test_ends_may_use_whichever_partitioner_the_starts_do(partitioner, caplog):
    check = KeyingCheck(3, 8, "murmur2", None)
    for key in placed_here(partitioner):
        check.see_start(key)
    assert check.fitting == [partitioner]
    assert not any(check.check_lone_end(key) for key in placed_here(partitioner))
    assert not any(check.check_followed_fix(key) for key in placed_here(partitioner))
    assert not caplog.text


def test_a_change_of_partitioner_is_logged_once(caplog):
    check = KeyingCheck(3, 8, "murmur2", ["murmur2"])
    for key in placed_here("crc32"):
        check.see_start(key)
    assert caplog.text.count("parted from their state") == 1


def test_stray_ends_are_logged_even_where_no_start_has_come(caplog):
    check = KeyingCheck(3, 8, "murmur2", None)
    assert not any(check.check_lone_end(key) for key in placed_here("crc32"))
    assert caplog.text.count("starts and ends do not meet") == 1


def test_fixes_that_cannot_meet_their_starts_are_refused():
    check = KeyingCheck(3, 8, "murmur2", ["murmur2"])
    strays = set(placed_here("crc32")) - set(placed_here("murmur2"))
    assert all(
        "starts and fixes do not meet" in check.check_followed_fix(k).message for k in strays
    )


def test_a_seed_is_turned_away_only_on_the_evidence_of_keys():
    stray, *_ = set(placed_here("crc32")) - set(placed_here("murmur2"))
    assert KeyingCheck(3, 8, "murmur2", None).is_at_home(stray)
    assert not KeyingCheck(3, 8, "murmur2", ["murmur2"]).is_at_home(stray)
