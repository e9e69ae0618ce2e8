"""Learn the inputs' partitioner, so that a command puts a vehicle where its live events go.

The evidence is where keys lie: first in the inputs' latest records, and then in the changelog,
which keeps each vehicle in the partition that its events came in, long after those have expired.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple, cast

from ..schemas.errors import TripcastError
from .kafka.clients import connect
from .kafka.partitioning import PARTITIONERS, partition_for
from .kafka.reading import offset_ranges, read_ranges
from .kafka.settings import KafkaSettings, Partitioner
from .kafka.transactions import TransactionError

_SAMPLED_RECORDS = 5000
_LEAST_OF_A_PARTITION = 20
# A wrong partitioner fits each key at most half of the time.
_ENOUGH_VEHICLES = 200
_CHOICES = "murmur2 for Java clients, crc32 for librdkafka and its wrappers, fnv1a for Sarama"


class Placement(NamedTuple):
    """A key that was found in `partition`, of a topic that has `partitions`."""

    key: bytes
    partition: int
    partitions: int

    def fits(self, partitioner: Partitioner) -> bool:
        return partition_for(self.key, self.partitions, partitioner) == self.partition


def keyed_like_inputs(
    kafka: KafkaSettings, notify: Callable[[str], None], vehicle_ids: Iterable[str] | None = None
) -> KafkaSettings:
    """`kafka`, with the `partitioner` that the inputs' producers use.

    Raises if the keys contradict the setting, or if none was given and they fit no partitioner.
    Where they leave the choice open, the setting decides. With no setting either, a producer of
    inputs takes the default, and `notify` says so. A caller that writes state must not guess: it
    gives its `vehicle_ids`, and is refused if the choice matters to any of them.
    """
    counts = {name: len(topic.partitions) for name, topic in connect(kafka).topics.items()}
    fitting = fitting_partitioners(input_placements(kafka))
    if len(fitting) > 1 and kafka.changelog_topic in counts:
        stored = _if_permitted(_stored_placements(kafka))
        fitting = [name for name in fitting if all(each.fits(name) for each in stored)]
    partitions = counts.get(kafka.changelog_topic) or counts.get(kafka.input_topics[0], 1)
    partitioner = choose_partitioner(kafka, fitting, partitions, notify, vehicle_ids)
    return kafka.model_copy(update={"partitioner": partitioner})


def choose_partitioner(
    kafka: KafkaSettings,
    fitting: list[Partitioner],
    partitions: int,
    notify: Callable[[str], None],
    vehicle_ids: Iterable[str] | None,
) -> Partitioner:
    """One of `fitting`, or the setting, by the rules of `keyed_like_inputs`."""
    inputs, setting = " and ".join(kafka.input_topics), kafka.partitioner
    is_given = "partitioner" in kafka.model_fields_set
    if not fitting:
        trouble = f"no one partitioner fits the keys of {inputs} and of the stored vehicles"
        if not is_given:
            raise TripcastError(
                f"{trouble}, so vehicles could be split over two partitions. Give --partitioner "
                f"that of these vehicles' producers ({_CHOICES}); see 'Partitioners' in "
                "docs/operations.md"
            )
        notify(f"Warning: {trouble}; going by --partitioner {setting}.")
        return setting
    if is_given:
        if setting not in fitting:
            raise TripcastError(
                f"the vehicles of {inputs} are placed by {' or '.join(fitting)}, so {setting} "
                "would split them over two partitions; leave --partitioner out"
            )
        return setting
    if len(fitting) == 1 or partitions == 1:
        return fitting[0]
    doubt = f"no keys that this user can read show yet how the producers of {inputs} place them"
    if vehicle_ids is None and setting in fitting:
        notify(
            f"Placing vehicles by {setting}, as Java clients do, since {doubt}. Give any other "
            "producer the same partitioner; in librdkafka, that is partitioner=murmur2_random."
        )
        return setting
    if vehicle_ids is None or _disagree(fitting, partitions, vehicle_ids):
        raise TripcastError(
            f"{doubt}, and a wrong guess would part vehicles from their history. Wait until more "
            f"vehicles have sent events, or give --partitioner: {_CHOICES}"
        )
    return fitting[0]


def input_placements(kafka: KafkaSettings) -> set[Placement]:
    """The keys of the latest records, of those inputs that exist and that this user may read."""
    topics = connect(kafka).topics.keys() & kafka.input_topics
    return {each for topic in topics for each in _if_permitted(_latest_placements(kafka, topic))}


def fitting_partitioners(placements: Collection[Placement]) -> list[Partitioner]:
    """Those that would have put every key where it is. With no keys, that is all of them."""
    misfits = {name: [each for each in placements if not each.fits(name)] for name in PARTITIONERS}
    exact = [name for name in PARTITIONERS if not misfits[name]]
    return exact or [name for name in PARTITIONERS if _predate_growth(misfits[name], name)]


def _predate_growth(misfits: list[Placement], partitioner: Partitioner) -> bool:
    """Whether all were placed by this partitioner after all, when there were fewer partitions."""
    earlier_counts = range(max(each.partition for each in misfits) + 1, misfits[0].partitions)
    return any(
        all(each._replace(partitions=count).fits(partitioner) for each in misfits)
        for count in earlier_counts
        if count > 1  # Any partitioner fits a single partition.
    )


def _disagree(partitioners: list[Partitioner], partitions: int, vehicle_ids: Iterable[str]) -> bool:
    return any(
        len({partition_for(each.encode(), partitions, name) for name in partitioners}) > 1
        for each in vehicle_ids
    )


def _latest_placements(kafka: KafkaSettings, topic: str) -> Iterator[Placement]:
    ranges = offset_ranges(kafka, topic)
    share = max(_LEAST_OF_A_PARTITION, _SAMPLED_RECORDS // len(ranges))
    for record in read_ranges(kafka, topic, {n: each[-share:] for n, each in ranges.items()}):
        if key := record.key():
            yield Placement(key, cast(int, record.partition()), len(ranges))


def _stored_placements(kafka: KafkaSettings) -> Iterator[Placement]:
    """From the changelog's beginning, where compaction has left little but vehicles."""
    topic, seen = kafka.changelog_topic, set()
    ranges = offset_ranges(kafka, topic)
    for record in islice(read_ranges(kafka, topic, ranges), 10 * _SAMPLED_RECORDS):
        # As `vehicle_prefix` makes it: "v", the id, 0xFF.
        head, is_vehicle, _ = (record.key() or b"").partition(b"\xff")
        if is_vehicle and head.startswith(b"v") and record.value() is not None:
            yield Placement(head[1:], cast(int, record.partition()), len(ranges))
            seen.add(head)
            if len(seen) == _ENOUGH_VEHICLES:
                return


def _if_permitted(placements: Iterator[Placement]) -> set[Placement]:
    """A user who may only write learns nothing. A failure of Kafka is not taken for that."""
    try:
        return set(placements)
    except TransactionError:
        raise
    except TripcastError:
        return set()
