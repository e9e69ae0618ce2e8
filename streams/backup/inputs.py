"""Where an imported application reads on, and whether that would pass over any event."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from ...schemas.errors import TripcastError, UnusableInputError
from ...schemas.events import TRIP_KINDS, VEHICLE_KINDS, Kind
from ..kafka.partitioning import partition_for
from ..kafka.reading import offset_ranges, read_ranges
from ..kafka.settings import KafkaSettings, Partitioner
from ..kafka.topics import topic_identities
from ..state.checkpoint import InputPosition
from .folder import Export

_MODES: dict[tuple[Kind, ...], str] = {
    TRIP_KINDS: "off",
    VEHICLE_KINDS: "follow",
    (Kind.POSITION,): "cut",
}


@dataclass(frozen=True)
class InputPlan:
    """`positions` has each new partition's inputs, the retired ones among them."""

    positions: list[list[InputPosition]]
    # The inputs that are read from their beginning, since the export is not of them.
    new_topics: list[str]
    # Whether vehicles must be placed anew, by their ids.
    moves_vehicles: bool
    # What would never be read, in words for the operator.
    losses: list[str]
    # A copy with inputs and outputs of its own owes no one the old inputs' events.
    is_separate: bool


def plan_inputs(
    kafka: KafkaSettings, export: Export, partitions: int, partitioner: Callable[[], Partitioner]
) -> InputPlan:
    """`partitioner` is asked only if an input has gained partitions."""
    _check_mode(kafka, export)
    read_to: dict[tuple[int, str], dict[int, int]] = {}
    for number, checkpoint in enumerate(export.checkpoints):
        for kind, topic, position in checkpoint.all_inputs:
            read_to.setdefault((kind, topic), {})[number] = position
    ranges = _surviving_topics(kafka, export, {topic: at for (_, topic), at in read_to.items()})
    wanted = dict(zip(map(int, kafka.input_kinds), kafka.input_topics, strict=True))
    new = {k: name for k, name in wanted.items() if (k, name) not in read_to or name not in ranges}
    has_other_count = partitions != len(export.checkpoints)

    positions: list[list[InputPosition]] = [[] for _ in range(partitions)]
    losses = []
    for kind, topic in new.items():
        for number, offsets in offset_ranges(kafka, topic).items():
            positions[number].append((kind, topic, offsets.start))
    for (kind, topic), exported in read_to.items():
        if topic not in ranges:
            continue
        unread = {
            n: range(max(exported.get(n, 0), r.start), r.stop) for n, r in ranges[topic].items()
        }
        goes_on = kind not in new and len(unread) == partitions
        for number, offsets in unread.items() if goes_on else ():
            positions[number].append((kind, topic, offsets.start))
        if kind not in wanted:
            continue
        if any(at < ranges[topic][number].start for number, at in exported.items()):
            losses.append(f"retention has deleted events of {topic} that came after the export")
        if not goes_on and _has_records(kafka, topic, unread):
            losses.append(f"{topic} has events that came after the export, and is not read again")
        if goes_on and has_other_count and _has_strays(kafka, topic, unread, partitioner()):
            losses.append(f"{topic} has unread events that were placed by its earlier partitions")
    has_own_outputs = kafka.predictions_topic != export.manifest.predictions_topic
    is_separate = has_own_outputs and len(new) == len(wanted)
    return InputPlan(positions, [*new.values()], bool(new) or has_other_count, losses, is_separate)


def refuse_losses(plan: InputPlan) -> None:
    if plan.losses and not plan.is_separate:
        raise TripcastError(
            f"{'; '.join(plan.losses)}. Let the old workers read all of their input and export "
            "again, or add --accept-lost-input to go on without those events"
        )


def _check_mode(kafka: KafkaSettings, export: Export) -> None:
    def mode_of(kinds: Iterable[int]) -> str:
        return _MODES[tuple(Kind(kind) for kind in kinds if kind != Kind.PLAN)]

    used = [mode_of(each.input_kinds) for each in export.checkpoints]
    if kafka.positions not in used:
        raise UnusableInputError(
            f"the export's workers ran with --positions {used[0]}; import it with that "
            "too. The new workers may then start with another"
        )


def _surviving_topics(
    kafka: KafkaSettings, export: Export, read_to: Mapping[str, Mapping[int, int]]
) -> dict[str, dict[int, range]]:
    """The offsets of those exported inputs that are still there, as the very same topics."""
    surviving = {}
    for topic, identity in topic_identities(kafka, read_to).items():
        if identity == export.manifest.topic_identities.get(topic):
            ranges = offset_ranges(kafka, topic)
            # Otherwise it was made again before the export, or has lost its end.
            if all(n in ranges and at <= ranges[n].stop for n, at in read_to[topic].items()):
                surviving[topic] = ranges
    return surviving


def _has_records(kafka: KafkaSettings, topic: str, unread: Mapping[int, range]) -> bool:
    return any(True for _ in read_ranges(kafka, topic, unread))


def _has_strays(
    kafka: KafkaSettings, topic: str, unread: Mapping[int, range], partitioner: Partitioner
) -> bool:
    return any(
        key and partition_for(key, len(unread), partitioner) != record.partition()
        for record in read_ranges(kafka, topic, unread)
        for key in [record.key()]
    )
