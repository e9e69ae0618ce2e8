"""The cache's budget only holds if an evicted vehicle's memory is free at once."""

import gc
import weakref

import pytest

from tests.support.driver import Driver
from tests.support.records import commute, tracked_commute


@pytest.mark.parametrize("plans", [False, True])
def test_an_evicted_vehicle_needs_no_garbage_collection(plans):
    driver = Driver(positions="cut", plans=plans)
    driver.work(tracked_commute("a", range(1)))
    vehicles = driver.engine.vehicles
    vehicle = weakref.ref(vehicles.peek("a"))
    assert vehicle().cutting
    gc.disable()
    try:
        vehicles.keep_within(0)
        assert vehicle() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("positions", ["off", "follow", "cut"])
def test_a_dropped_partition_needs_no_garbage_collection(positions):
    driver = Driver(positions=positions)
    driver.work(commute("a", range(1)) if positions == "off" else tracked_commute("a", range(1)))
    vehicles = weakref.ref(driver.engine.vehicles)
    gc.disable()
    try:
        del driver
        assert vehicles() is None
    finally:
        gc.enable()
