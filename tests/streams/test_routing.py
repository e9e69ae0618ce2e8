"""Which partitioner a command takes, given where keys were found."""

import pytest

from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.partitioning import PARTITIONERS, partition_for
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.routing import Placement, choose_partitioner, fitting_partitioners

CARS = [f"car-{number}" for number in range(30)]


def placed(partitioner, cars=CARS, among=8):
    keys = (car.encode() for car in cars)
    return [Placement(key, partition_for(key, among, partitioner), 8) for key in keys]


def chosen(placements, vehicle_ids=None, partitions=8, **settings):
    notices, fitting = [], fitting_partitioners(placements)
    kafka = KafkaSettings(**settings)
    return choose_partitioner(kafka, fitting, partitions, notices.append, vehicle_ids), notices


@pytest.mark.parametrize("partitioner", PARTITIONERS)
def test_the_keys_decide_even_if_some_are_from_before_partitions_were_added(partitioner):
    assert chosen(placed(partitioner)) == (partitioner, [])
    assert chosen(placed(partitioner, among=3) + placed(partitioner, CARS[:4])) == (partitioner, [])


def test_a_setting_that_the_keys_contradict_is_refused():
    with pytest.raises(TripcastError, match="placed by crc32, so murmur2 would split"):
        chosen(placed("crc32"), partitioner="murmur2")


def test_where_producers_disagree_only_a_setting_decides():
    mixed = placed("crc32", CARS[:15]) + placed("murmur2", CARS[15:])
    with pytest.raises(TripcastError, match="no one partitioner fits"):
        chosen(mixed)
    partitioner, (warning,) = chosen(mixed, partitioner="crc32")
    assert partitioner == "crc32"
    assert "no one partitioner fits" in warning


def test_with_no_keys_a_producer_says_what_it_takes_and_state_is_not_placed_by_a_guess():
    partitioner, (notice,) = chosen([])
    assert partitioner == "murmur2"
    assert "murmur2_random" in notice
    with pytest.raises(TripcastError, match="give --partitioner"):
        chosen([], CARS)
    assert chosen([], CARS, partitioner="fnv1a") == ("fnv1a", [])


def test_a_choice_that_does_not_matter_is_not_asked_for():
    assert chosen([], CARS, partitions=1)[1] == []
    car = next(each for each in CARS if len(fitting_partitioners(placed("crc32", [each]))) > 1)
    (placement,) = placed("crc32", [car])
    assert placement.fits(chosen([placement], [car])[0])
    with pytest.raises(TripcastError, match="give --partitioner"):
        chosen([placement], CARS)
