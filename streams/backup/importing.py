"""Load an export into an application that has no state."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.tracking import FleetModel
from ...schemas.erasures import Erasure, add_erasures, decode_erasure
from ...schemas.errors import TripcastError, UnusableInputError
from ..kafka.clients import connect
from ..kafka.erasures import publish_erasures, read_erasures
from ..kafka.group import has_workers
from ..kafka.reading import group_offsets, offset_ranges
from ..kafka.settings import KafkaSettings
from ..kafka.topics import check_topics, topic_identities
from ..state.checkpoint import PARTITION_FORMAT, Checkpoint
from ..state.keys import LAST_SEED_KEY
from ..state.seeds import SeedReceipt
from ..state.vehicle import VehicleRules
from .exporting import erase_if_due
from .folder import ERASURES, Export, settings_for
from .inputs import InputPlan, plan_inputs, refuse_losses
from .loading import ChangelogLoader, Entry
from .placing import as_exported, by_partitioner, check_partitioner


class Importer:
    """Making one checks the export and the settings. `run` then checks Kafka, and writes.

    With `relearn`, vehicles are learned again under `model`. Otherwise their bytes are copied, and
    `model` must not contradict the export. `notify` gets warnings.
    """

    def __init__(
        self,
        export: Export,
        kafka: KafkaSettings,
        model: ModelSettings,
        notify: Callable[[str], None],
        *,
        relearn: bool,
    ) -> None:
        for name in (ERASURES, *export.state_files):
            export.verify(name)
        self.tally: Counter[str] = Counter()
        self._export, self._kafka, self._notify, self._relearn = export, kafka, notify, relearn
        stored = ModelSpec(settings_for(export.checkpoints[0], model))
        for checkpoint in export.checkpoints:
            stored.check_sections(checkpoint.section_versions)
        self._stored_rules = VehicleRules(FleetModel(stored, follows_trips=True), None)
        self.spec = ModelSpec(model) if relearn else stored
        self._fleet = FleetModel(self.spec, follows_trips=True)
        self._format = PARTITION_FORMAT if relearn else max(c.format for c in export.checkpoints)
        self._nonce_prefix = f"import-{export.manifest.export_id}-{self.spec.state_digest:x}-"
        if not relearn:
            _check_same_settings(stored, model)

    def run(
        self, progress: Callable[[int], object], *, accept_lost_input: bool
    ) -> InputPlan | None:
        """None if this import had been completed before. `tally` says what it did."""
        kafka, export = self._kafka, self._export
        topics = [*kafka.input_topics, kafka.erasures_topic, kafka.changelog_topic]
        partitions = check_topics(kafka, topics)[kafka.changelog_topic]
        loader = ChangelogLoader(kafka)
        if loader.is_loaded(self._nonce_prefix):
            return None
        plan = plan_inputs(kafka, export, partitions)
        if not accept_lost_input:
            refuse_losses(plan)
        if plan.moves_vehicles:
            check_partitioner(export, kafka)
        self._warn(plan)
        entries = self._entries(plan, self._carry_erasures(), progress)
        loader.load(entries, [self._checkpoint(plan, number) for number in range(partitions)])
        return plan

    def _carry_erasures(self) -> dict[str, Erasure]:
        """Those of the export, and those since. The new application's topic gets what it lacks."""
        kafka, export = self._kafka, self._export
        erasures = read_erasures(kafka)
        with (export.folder / ERASURES).open("rb") as lines:
            lacking = add_erasures(erasures, filter(None, map(decode_erasure, lines)))
        if (old_topic := export.manifest.erasures_topic) != kafka.erasures_topic:
            if old_topic in connect(kafka).topics:
                lacking += add_erasures(erasures, read_erasures(kafka, old_topic).items())
            else:
                self._notify(
                    f"Warning: {old_topic} is not in sight. Run `tripcast forget` again for any "
                    f"vehicle that was forgotten after {export.manifest.time}."
                )
        if lacking:
            publish_erasures(kafka, {vehicle_id: erasures[vehicle_id] for vehicle_id in lacking})
        return erasures

    def _entries(
        self, plan: InputPlan, erasures: dict[str, Erasure], progress: Callable[[int], object]
    ) -> Iterator[Entry]:
        export, partitions, rules = self._export, len(plan.positions), self._stored_rules
        placed = as_exported(export)
        if plan.moves_vehicles:
            placed = by_partitioner(export, partitions, self._kafka.partitioner, self.tally)
        for partition, vehicle in placed:
            erasure = erasures.get(vehicle.vehicle_id)
            self.tally["erased"] += erase_if_due(vehicle, erasure, rules, self._format)
            if self._relearn:
                vehicle.store.write(vehicle.opened(rules).relearn(self._fleet))
            self.tally["vehicles"] += bool(vehicle.opened(rules).metadata.active_day)
            yield from ((partition, key, value) for key, value in vehicle.store.entries.items())
            progress(1)
        yield from self._past_seeds(partitions)

    def _past_seeds(self, partitions: int) -> Iterator[Entry]:
        """Seeds that Kafka still has are passed over, or no import could undo a wrong one."""
        for topic, identity in topic_identities(self._kafka, [self._kafka.seeds_topic]).items():
            for number, offsets in offset_ranges(self._kafka, topic).items():
                if number < partitions:
                    yield number, LAST_SEED_KEY, SeedReceipt(identity, offsets.stop).to_bytes()

    def _checkpoint(self, plan: InputPlan, partition: int) -> Checkpoint:
        kinds, exported = self._kafka.input_kinds, self._export.checkpoints
        in_use = sorted(each for each in plan.positions[partition] if each[0] in kinds)
        checkpoint = Checkpoint(
            positions=tuple(position for _, _, position in in_use),
            input_topics=tuple(topic for _, topic, _ in in_use),
            input_kinds=tuple(kind for kind, _, _ in in_use),
            retired_inputs=tuple(each for each in plan.positions[partition] if each not in in_use),
            partitions=len(plan.positions),
            model_settings=self.spec.state_settings,
            start_partitioners=None
            if plan.moves_vehicles
            else exported[partition].start_partitioners,
            section_versions=self.spec.section_versions,
            nonce=self._nonce_prefix + uuid.uuid4().hex,
            format=self._format,
        )
        if self._relearn:
            return checkpoint
        # As old as the export allows, so that the release which wrote the state can run on it.
        versions = sorted(pair for each in exported for pair in each.section_versions.items())
        return replace(checkpoint, section_versions=dict(versions))

    def _warn(self, plan: InputPlan) -> None:
        kafka, manifest = self._kafka, self._export.manifest
        for loss in plan.losses:
            self._notify(f"Warning: {loss}; going on without them.")
        if manifest.app_id == kafka.app_id and not plan.new_topics:
            published = group_offsets(kafka, len(plan.positions))
            self.tally["read_again"] = sum(
                max(0, published.get(number, {}).get(topic, 0) - position)
                for number, inputs in enumerate(plan.positions)
                for _, topic, position in inputs
            )
        elif manifest.predictions_topic == kafka.predictions_topic and not plan.new_topics:
            with suppress(TripcastError):  # This user need not have a right to that group.
                if has_workers(kafka, manifest.app_id):
                    self._notify(
                        f"Warning: {manifest.app_id} is running on the same inputs and outputs. "
                        "Stop it before the new workers start, or give them outputs of their own."
                    )


def _check_same_settings(stored: ModelSpec, given: ModelSettings) -> None:
    differences = [
        f"{name} = {value} (now {getattr(given, name)})"
        for name, value in stored.state_settings.items()
        if name in given.model_fields_set and getattr(given, name) != value
    ]
    if differences:
        raise UnusableInputError(
            f"the export was learned with {', '.join(differences)}; add --relearn to learn its "
            "trips under the new settings"
        )
