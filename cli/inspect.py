"""`tripcast inspect`"""

import shlex
from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal
from zoneinfo import ZoneInfo

import click
import orjson
from pydantic import Field

from ..schemas.dead_letters import Rejection
from ..schemas.errors import TripcastError
from ..schemas.events import Kind
from ..schemas.field_rules.paths import leaves
from ..schemas.field_rules.values import plain
from ..schemas.mapping.suggesting import kind_named_in
from ..schemas.settings import EventSettings, EventTypeSettings
from ..schemas.times import format_time, parse_time
from ..streams.bridge.dry_run import TYPE_SETTINGS, DryRun, dry_run
from ..streams.bridge.sampling import Sample, sample
from ..streams.engine.batch import TAKEN
from ..streams.kafka.settings import KafkaSettings
from ..streams.kafka.topics import check_topics
from ..streams.registry.formats import Formats
from .options import command, flag

_SHOWN_RECORDS = 3
_SHOWN_FIELDS = 60


class InspectSettings(EventTypeSettings):
    """How much of a topic is sampled, and what its records are taken for."""

    records: int = Field(default=100, ge=1, le=10_000, description="How many records to read.")
    kind: Literal["start", "end", "position"] | None = Field(
        default=None,
        description="What records with no type are.  [default: by the topic's name, or position]",
    )


@command(settings=InspectSettings, events=EventSettings, kafka=KafkaSettings)
@click.argument("topic")
def inspect(
    topic: str, settings: InspectSettings, events: EventSettings, kafka: KafkaSettings
) -> None:
    """Read the latest records of TOPIC, show what tripcast makes of them, and suggest the flags.

    It writes nothing and joins no group. A --field that you give is kept, and the rest guessed.
    """
    partitions = check_topics(kafka, [topic])[topic]
    samples = sample(kafka, topic, settings.records, Formats(kafka, events))
    if not samples:
        raise TripcastError(f"{topic} holds no record yet; try again when it does")
    kind = Kind[settings.kind.upper()] if settings.kind else kind_named_in(topic)
    trial = dry_run(samples, Kind.POSITION if kind is None else kind, events, settings)
    formats = Counter(each.format for each in samples)
    click.echo(f"{topic} has {partitions} partitions. Its latest records: {_listed(formats)}.")
    _section("Their fields", _fields(samples))
    _section("What tripcast makes of them", _results(trial))
    if not trial.kinds:
        raise TripcastError("no record gave an event; mend what is named above, and try again")
    _section("Check", [*trial.doubts, *_doubts_about_time(trial)])
    if why := trial.need_for_bridge():
        _section(f"They need a bridge, since {why}", _by_bridge(topic, trial))
    else:
        _section("A worker can read them as they are", _by_worker(topic, trial, partitions))


def _section(title: str, lines: Iterator[str] | list[str]) -> None:
    if text := "".join(f"\n  {line}" for line in lines):
        click.echo(f"\n{title}:{text}")


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.most_common())


def _shown(value: object) -> str:
    """As JSON, so that a record's text cannot steer the terminal."""
    text = orjson.dumps(value, default=plain).decode()
    return "".join(each if each.isprintable() else "?" for each in text)


def _fields(samples: list[Sample]) -> Iterator[str]:
    key = samples[-1].key
    examples: dict[str, object] = {"@key": key and key.decode(errors="replace")}
    for each in samples:
        for path, value in leaves(each.record) if isinstance(each.record, dict) else ():
            examples[path] = examples.get(path) if value is None else value
    for path, value in list(examples.items())[:_SHOWN_FIELDS]:
        yield f"{_shown(path)[1:-1]:<32} {_shown(value):.60}"
    if len(examples) > _SHOWN_FIELDS:
        yield f"and {len(examples) - _SHOWN_FIELDS} more"


def _results(trial: DryRun) -> Iterator[str]:
    counts: Counter[str] = Counter()
    refusals: Counter[str] = Counter()
    zone = ZoneInfo(trial.events.timezone)
    for _, result in reversed(trial.results):
        if isinstance(result, Rejection):
            refusals[f"{result.reason}: {result.message}"] += 1
            continue
        counts.update([TAKEN[each.kind] for each in result] or ["passed over"])
        for kind, _key, value in result:
            event: dict[str, Any] = orjson.loads(value)
            if event["lat"] is None:
                counts["of these with no position"] += 1
            if counts[TAKEN[kind]] <= _SHOWN_RECORDS:
                event["time"] = format_time(*parse_time(event["time"], zone))
                yield f"{kind.name.lower()} {_shown(event)}"
    yield _listed(counts + Counter({"dead letters": refusals.total()}))
    yield from (f"{count:,} × {why}" for why, count in refusals.most_common(5))


def _doubts_about_time(trial: DryRun) -> Iterator[str]:
    zone = ZoneInfo(trial.events.timezone)
    times = (orjson.loads(record.value)["time"] for _, record in trial.inputs())
    if trial.events.timezone == "UTC" and not any(parse_time(each, zone)[1] for each in times):
        yield "the times have no local offset; give the worker the fleet's --timezone"


def _mapping_flags(trial: DryRun) -> list[str]:
    events = trial.events
    pairs = [*(("field", it) for it in events.field), *(("carry", it) for it in events.carry)]
    return [f"{flag(name)} {shlex.quote(value)}" for name, value in pairs]


def _timezone_flag(trial: DryRun) -> list[str]:
    zone = trial.events.timezone
    return [] if zone == "UTC" else [f"--timezone {shlex.quote(zone)}"]


def _positions_flag(kinds: list[Kind]) -> str:
    if Kind.POSITION not in kinds:
        return ""
    return " --positions cut" if kinds == [Kind.POSITION] else " --positions follow"


def _call(*parts: str) -> str:
    return " \\\n      ".join(parts)


def _by_bridge(topic: str, trial: DryRun) -> Iterator[str]:
    types = [
        f"{flag(name)} {shlex.quote(value)}"
        for name in TYPE_SETTINGS
        for value in getattr(trial.bridge, name)
    ]
    bridge = f"tripcast bridge --format {trial.bridge.format} --platform-topic {topic}"
    positions = _positions_flag(trial.kinds)
    carried = [f"--carry {shlex.quote(path)}" for path in trial.events.carry]
    yield f"tripcast topics{positions}"
    yield _call(bridge, *types, *_mapping_flags(trial)) + " &"
    yield _call(f"tripcast worker{positions}", *_timezone_flag(trial), *carried)


def _by_worker(topic: str, trial: DryRun, partitions: int) -> Iterator[str]:
    (kind,) = trial.kinds
    shared = f"{_positions_flag(trial.kinds)} --{TAKEN[kind]}-topic {topic}"
    fitting = trial.partitioners(partitions)
    keying = [f"--partitioner {fitting[0]}"] if fitting and fitting[0] != "murmur2" else []
    if kind is not Kind.POSITION:
        yield "# Inspect the other topic too. Where they differ, write start.NAME= and end.NAME=."
    yield f"tripcast topics{shared}"
    yield _call(f"tripcast worker{shared}", *keying, *_timezone_flag(trial), *_mapping_flags(trial))
