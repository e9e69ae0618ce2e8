"""Work out from a topic's samples how tripcast should read it, and try that on them."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

from ...schemas.dead_letters import Rejection
from ...schemas.events import Kind
from ...schemas.field_rules.rules import parse_rule
from ...schemas.mapping.event_types import ANY_TYPE
from ...schemas.mapping.fields import KEY
from ...schemas.mapping.suggesting import suggest
from ...schemas.settings import EventSettings, EventTypeSettings
from ..kafka.partitioning import partition_for
from ..kafka.settings import Partitioner
from .sampling import Sample
from .settings import BridgeSettings
from .translating import InputRecord, Translator

# Indexed by `Kind`.
TYPE_SETTINGS = "start_type", "end_type", "position_type"
# The names by which a ready-made format's records are known. The first that fits is taken.
_READY_MADE = {
    "traccar": {"event", "device"},
    "traccar-positions": {"position", "device"},
    "mds": {"device_id", "provider_id", "event_types"},
    "mds-telemetry": {"device_id", "telemetry_id"},
}


@dataclass(frozen=True)
class DryRun:
    """The settings that the samples suggest, and what each sample gave under them."""

    # The user's settings, completed by guesses.
    bridge: BridgeSettings
    events: EventSettings
    doubts: list[str]
    results: list[tuple[Sample, list[InputRecord] | Rejection]]

    @property
    def kinds(self) -> list[Kind]:
        """Those that the samples gave."""
        return sorted({record.kind for _, record in self.inputs()})

    def need_for_bridge(self) -> str | None:
        """Why a worker cannot read the topic itself."""
        if self.bridge.format != "custom":
            return f"they are in the format {self.bridge.format}"
        types = [each for name in TYPE_SETTINGS for each in getattr(self.bridge, name)]
        if types != [ANY_TYPE]:
            return "they are told apart by a type"
        if any(sample.key != record.key for sample, record in self.inputs()):
            return "their key is not the vehicle id"
        return None

    def partitioners(self, partitions: int) -> list[Partitioner]:
        """Those that would have put the samples where they are."""
        keyed = [(sample.key, sample.partition) for sample, _ in self.results if sample.key]
        return [
            name
            for name in get_args(Partitioner)
            if all(partition_for(key, partitions, name) == found for key, found in keyed)
        ]

    def inputs(self) -> Iterator[tuple[Sample, InputRecord]]:
        for sample, result in self.results:
            if not isinstance(result, Rejection):
                yield from ((sample, each) for each in result)


def dry_run(
    samples: list[Sample], kind: Kind, events: EventSettings, types: EventTypeSettings
) -> DryRun:
    """`kind` is what the records are taken for, if they have no type."""
    records = [each.record for each in samples if isinstance(each.record, dict)]
    doubts: list[str] = []
    if ready_made := _ready_made_format(records):
        bridge = BridgeSettings.model_validate({"format": ready_made})
    else:
        settled = {parse_rule(text).name for text in events.field}
        guess = suggest(records, kind, settled)
        fields, doubts = [*events.field, *guess.fields], guess.doubts
        has_id = any(parse_rule(text).name == "vehicle_id" for text in fields)
        if not has_id and all(each.key for each in samples) and not _have_our_id(records):
            fields.append(f"vehicle_id={KEY}")
        events = events.model_copy(update={"field": tuple(fields)})
        chosen = {name: values for name in TYPE_SETTINGS if (values := getattr(types, name))}
        guessed = {TYPE_SETTINGS[each]: values for each, values in guess.types.items()}
        chosen = chosen or guessed or {TYPE_SETTINGS[kind]: ANY_TYPE}
        bridge = BridgeSettings.model_validate({"format": "custom", **chosen})
    translator = Translator(bridge, events)
    return DryRun(bridge, events, doubts, [(each, _try(translator, each)) for each in samples])


def _have_our_id(records: list[dict[str, Any]]) -> bool:
    return any("vehicle_id" in record for record in records)


def _ready_made_format(records: list[dict[str, Any]]) -> str | None:
    for name, members in _READY_MADE.items():
        if records and all(members <= record.keys() for record in records):
            # Others have an `event`, a `position` and a `device` too.
            first = records[0].get("event") or records[0].get("position")
            if name.startswith("mds") or (isinstance(first, dict) and "deviceId" in first):
                return name
    return None


def _try(translator: Translator, sample: Sample) -> list[InputRecord] | Rejection:
    if isinstance(sample.record, Rejection):
        return sample.record
    record = dict(sample.record)
    translator.field_map.add_envelope(record, sample.key, sample.timestamp_us)
    return translator.translate(record, time.time_ns() // 1000)
