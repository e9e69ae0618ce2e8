"""Putting a lost changelog back from the workers' local copies."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from enum import Enum

from ..kafka.group import check_no_workers
from ..kafka.reading import group_offsets
from ..kafka.settings import KafkaSettings
from ..kafka.topics import check_topics
from .changelog import Changelog
from .changelog_reader import (
    changelog_readers,
    is_behind,
    stored_checkpoint,
)
from .checkpoint import Checkpoint
from .rocksdb import PartitionDb
from .store import StoreError


class Verdict(Enum):
    """What became of one partition, in words for the operator."""

    PUT_BACK = "put back"
    INTACT = "left alone: the changelog lacks nothing that this folder has"
    NO_COPY = "still empty: this folder has no copy of it"
    DAMAGED = "not put back: its copy is unreadable, or was still being restored"
    OUTDATED = "not put back: its copy is older than what the workers have published"


def put_back(
    kafka: KafkaSettings, copies: Mapping[int, Sequence[PartitionDb]], *, accept_repeats: bool
) -> Iterator[tuple[int, Verdict]]:
    """Write each partition's newest copy to the changelog, if it knows more than that does.

    A copy that is behind the group's offsets would make the workers publish some events again, so
    it is used only with `accept_repeats`.
    """
    check_topics(kafka, [*kafka.input_topics, kafka.changelog_topic])
    check_no_workers(kafka)
    readers = changelog_readers(kafka)
    published = group_offsets(kafka, len(readers))
    for number, reader in sorted(readers.items()):
        if not (whole := _whole_copies(copies.get(number, ()))):
            lacking = Verdict.DAMAGED if copies.get(number) else Verdict.NO_COPY
            yield number, Verdict.INTACT if any(reader.checkpoints()) else lacking
            continue
        copy = max(whole, key=lambda each: sum(whole[each].positions))
        if reader.can_replace(whole[copy]):
            yield number, Verdict.INTACT
        elif is_behind(whole[copy], published.get(number, {})) and not accept_repeats:
            yield number, Verdict.OUTDATED
        else:
            yield number, _overwrite(kafka, number, copy)


def _whole_copies(copies: Sequence[PartitionDb]) -> dict[PartitionDb, Checkpoint]:
    whole = {}
    for copy in copies:
        with suppress(StoreError), closing(copy):
            if (checkpoint := stored_checkpoint(copy)) and not copy.is_catching_up():
                whole[copy] = checkpoint
    return whole


def _overwrite(kafka: KafkaSettings, partition: int, copy: PartitionDb) -> Verdict:
    with closing(copy):
        try:
            # Damage must show now, while the changelog still has whatever is left of it.
            for _ in copy.scan(b""):
                pass
            Changelog(kafka, partition, copy).overwrite()
        except StoreError:
            return Verdict.DAMAGED
    return Verdict.PUT_BACK
