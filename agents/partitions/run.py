"""A partition from one recovery or rebalance to the next."""

from dataclasses import dataclass, replace

from ...schemas.events import Kind
from ...streams.engine.engine import Engine
from ...streams.engine.inbox import Inbox
from ...streams.engine.keying import KeyingCheck
from ...streams.engine.publishing import Source
from ...streams.kafka.transactions import TransactionError
from ...streams.state.cache import VehicleCache
from ...streams.state.changelog import Changelog
from ...streams.state.checkpoint import Checkpoint
from ..intake.fetching import Fetched
from ..intake.input_offsets import Offsets
from ..intake.starting_offsets import starting_positions
from .shared import Shared


@dataclass
class Run:
    """A partition's in-memory state. Any failure discards it, and recovery makes a new one."""

    engine: Engine
    changelog: Changelog
    keying: KeyingCheck
    checkpoint: Checkpoint
    is_stepping: bool = False

    def deliver(self, fetched: Fetched) -> None:
        inbox = self.engine.inbox
        for stretches, end_offsets, more_is_coming in fetched.readings:
            for lane, stretch in zip(inbox.lanes, stretches, strict=True):
                if stretch:
                    if stretch.first_offset != lane.fetched_to:
                        raise TransactionError("a fetch went missing on its way to the agent")
                    lane.extend(stretch.records, stretch.next_offset)
            if end_offsets:
                inbox.note_end_offsets(end_offsets, more_is_coming=more_is_coming)

    def resumed(self, number: int, committed: Offsets, shared: Shared) -> "Run":
        """With the same producer and vehicles, and a new inbox: a rebalance drops fetches."""
        engine = _new_engine(number, committed, self.engine.vehicles, self.keying, shared)
        engine.allow_memory(shared.cache_bytes_each)
        return replace(self, engine=engine, is_stepping=False)


async def new_run(
    number: int, changelog: Changelog, stored: Checkpoint | None, shared: Shared
) -> Run:
    """Go on from `stored`, the checkpoint of a copy that has just been restored."""
    kafka = shared.kafka
    checkpoint = _successor(stored, shared)
    read_to = {kind: at for kind, _, at in stored.all_inputs} if stored else {}
    known = [read_to.get(kind) for kind in kafka.input_kinds]
    positions = await starting_positions(number, known, shared.offsets, kafka, shared.settings)
    keying = KeyingCheck(
        number, shared.partitions, kafka.partitioner, checkpoint.start_partitioners
    )
    engine = _new_engine(number, positions, shared.store.new_cache(number), keying, shared)
    return Run(engine, changelog, keying, checkpoint)


def _new_engine(
    number: int, positions: Offsets, vehicles: VehicleCache, keying: KeyingCheck, shared: Shared
) -> Engine:
    kafka = shared.kafka
    source = Source(tuple(map(kafka.topic_of, Kind)), number, keying, shared.formats, shared.pulse)
    return Engine(shared.rules, vehicles, Inbox(positions, kafka.input_kinds), source)


def _successor(stored: Checkpoint | None, shared: Shared) -> Checkpoint:
    """What this worker's checkpoints have in common. Raises if it cannot go on from `stored`."""
    kafka, model = shared.kafka, shared.rules.model
    read_before = stored.all_inputs if stored else ()
    checkpoint = Checkpoint(
        positions=(),
        input_topics=kafka.input_topics,
        input_kinds=kafka.input_kinds,
        retired_inputs=tuple(each for each in read_before if each[0] not in kafka.input_kinds),
        partitions=shared.partitions,
        model_settings=model.state_settings,
        start_partitioners=stored.start_partitioners if stored else None,
        section_versions=model.section_versions,
        nonce="",
    )
    if stored:
        model.check_sections(stored.section_versions)
        stored.check_serves(checkpoint)
    return checkpoint
