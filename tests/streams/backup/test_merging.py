"""A vehicle's copies from two partitions become one."""

import pytest

from tests.streams.engine.test_privacy import Watched, errand, marked, workdays
from tripcast.streams.backup.merging import liveliness, merge_into
from tripcast.streams.backup.vehicles import ExportedVehicle


def driven(mode, records):
    driver = Watched(positions=mode)
    driver.settle(records)
    return driver


def merged(*drivers):
    rules = drivers[0].rules.vehicles
    copies = {id(each.store): each for each in drivers}
    *others, live = sorted(
        (ExportedVehicle("a", 0, each.store) for each in drivers),
        key=lambda copy: liveliness(copy, rules),
    )
    merge_into(live, others, rules)
    copies[id(live.store)].restart()
    return copies[id(live.store)]


@pytest.mark.parametrize("mode", ["off", "cut"])
def test_the_merged_vehicle_has_every_trip_once(mode):
    earlier, later = (driven(mode, workdays(mode, days)) for days in ([0, 1, 2], [2, 3]))
    assert merged(later, earlier) is later
    assert later.learned() == driven(mode, workdays(mode, range(4))).learned()


@pytest.mark.parametrize("mode", ["off", "cut"])
@pytest.mark.parametrize("knowing_day", [3, 4])
def test_a_trip_that_either_copy_knows_as_private_stays_out(mode, knowing_day):
    secret = errand(mode)
    knowing = driven(mode, marked(secret) + workdays(mode, [knowing_day]))
    unaware = driven(mode, secret + workdays(mode, [7 - knowing_day]))
    assert unaware.holds(secret)
    vehicle = merged(knowing, unaware)
    vehicle.settle(secret)
    assert not vehicle.holds(secret)
    assert vehicle.learned() == driven(mode, workdays(mode, [3, 4])).learned()
