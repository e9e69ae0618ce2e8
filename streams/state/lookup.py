"""Find out from the changelog whether an application knows some vehicles."""

from collections.abc import Collection
from typing import get_args

from ..kafka.partitioning import partition_for
from ..kafka.reading import offset_ranges, read_ranges
from ..kafka.settings import KafkaSettings, Partitioner
from .keys import metadata_key


def unknown_vehicles(kafka: KafkaSettings, vehicle_ids: Collection[str]) -> list[str]:
    """Those of which it has never learned anything.

    Only the partitions that they can be in are read, and only until all are found.
    """
    topic = kafka.changelog_topic
    unread = offset_ranges(kafka, topic)
    partitions = len(unread)
    sought: dict[bytes | None, str] = {metadata_key(each): each for each in vehicle_ids}
    for partitioner in (kafka.partitioner, *get_args(Partitioner)):
        homes = {partition_for(each.encode(), partitions, partitioner) for each in sought.values()}
        ranges = {number: unread.pop(number) for number in homes & unread.keys()}
        for record in read_ranges(kafka, topic, ranges):
            sought.pop(record.key(), None)
            if not sought:
                return []
    return list(sought.values())
