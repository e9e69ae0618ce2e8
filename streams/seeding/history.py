"""Each vehicle's past in a file, found as a worker would find it in the file's events."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import orjson

from ...model.relearning.past import PastTrip, past_of
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...schemas.settings import PositionsMode
from ...trips.reading import EventFile
from ...trips.settings import FileSettings
from ..direct import run_direct
from ..engine.batch import Output
from ..engine.rules import Rules
from ..engine.settings import EngineSettings
from ..state.keys import METADATA_PREFIX
from ..state.rewriting import StoredVehicle
from ..state.rocksdb import PartitionDb, SharedMemory
from ..state.seeds import MAX_SEED_TRIPS

# Only the trips and their routes are wanted of this model, so it predicts as cheaply as it can.
_CHEAP = {
    "predictor": "bayes",
    "weights_file": None,
    "zones_file": None,
    "update_interval_s": 86_400,
    "refit_divisor": 1,
    "max_history_trips": MAX_SEED_TRIPS,
}


class FileHistory:
    """Call `read`, then `pasts`, then `close`. What it has read lies in a RocksDB in `folder`."""

    def __init__(
        self, model: ModelSettings, files: FileSettings, positions: PositionsMode, folder: Path
    ) -> None:
        cutting = files.model_dump(include=set(EngineSettings.model_fields), exclude_unset=True)
        self.rules = Rules(
            ModelSpec(model.model_copy(update=_CHEAP)),
            files.model_copy(update={"field": ()}),  # The file's reader has applied it.
            EngineSettings(**cutting | {"positions": positions}),
        )
        self.vehicles = self.trips = self.trips_over_limit = 0
        # The dead letters that a replay would give: how many for each reason, and the first.
        self.refused: Counter[str] = Counter()
        self.first_refusals: dict[str, str] = {}
        self._store = PartitionDb(folder, SharedMemory(partitions=4))

    def read(self, records: EventFile, progress: Callable[[int], object]) -> None:
        for batch in run_direct(records, self.rules, self._store):
            self.trips += len(batch.outputs[Output.REGRET])
            for _, value in batch.outputs[Output.DEAD_LETTERS]:
                letter = orjson.loads(value)
                self.refused[letter["reason"]] += 1
                where = f"line {letter['line']}: " if letter.get("line") else ""
                self.first_refusals.setdefault(letter["reason"], where + letter["message"])
            progress(batch.taken)
        self.vehicles = sum(1 for _ in self.vehicle_ids())

    def vehicle_ids(self) -> Iterator[str]:
        for key, _ in self._store.scan(METADATA_PREFIX):
            yield key.removeprefix(METADATA_PREFIX).decode()

    def pasts(self) -> Iterator[tuple[str, list[PastTrip]]]:
        for vehicle_id in self.vehicle_ids():
            vehicle = StoredVehicle(vehicle_id, self.rules.vehicles, self._store).tracked
            self.trips_over_limit += max(0, vehicle.model.trips_seen - MAX_SEED_TRIPS)
            surplus = max(0, len(vehicle.model.history) - MAX_SEED_TRIPS)
            yield vehicle_id, past_of(vehicle)[surplus:]

    def close(self) -> None:
        self._store.wipe()
