"""Run a whole table of trips or fixes from Python, as `tripcast run --direct` runs a file."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...schemas.errors import UnusableInputError
from ...trips.inputs import open_inputs
from ...trips.settings import FileSettings
from ..direct import run_direct
from ..engine.batch import Output
from ..engine.rules import Rules
from ..engine.settings import EngineSettings
from ..state.store import MemoryStore
from .events import event_batch, table_of
from .places import VehiclePlace, stored_places


class ResultTables(NamedTuple):
    """Arrow tables. Each becomes a data frame by `.to_pandas()` or `polars.from_arrow`."""

    predictions: pa.Table
    regret: pa.Table
    updates: pa.Table
    dead_letters: pa.Table
    places: pa.Table
    stops: pa.Table


def predict_table(
    table: object, settings: ModelSettings | None = None, **file_options: Any
) -> ResultTables:
    """Predict each trip of `table` from its vehicle's earlier ones, and then learn it.

    `table` is a pandas or Polars data frame, or anything else that `pyarrow.table` takes. It holds
    trips or GPS fixes in any order, under the headers that a file may have. `file_options` are the
    options for reading a file, such as `column` or `date_order`:

        results = predict_table(frame, ModelSettings(timezone="Europe/Oslo"), column={"lat": "y"})

    A bad row becomes a dead letter, whose `line` counts rows from 1. A table that cannot be used
    raises `TripcastError`, and what the command would give as a notice is a warning.
    """
    settings = settings or ModelSettings()
    files = FileSettings(timezone=settings.timezone, **file_options)
    batches: list[list[pa.RecordBatch]] = [[event_batch(output, [])] for output in Output]
    store, spec = MemoryStore(), ModelSpec(settings)
    with TemporaryDirectory(prefix="tripcast-") as folder:
        # By way of Parquet, so that a table is read exactly as a file is.
        path = Path(folder, "table")

        def named(message: str) -> str:
            return message.replace(str(path), "the table")

        _save(table, path)
        try:
            records, positions = open_inputs(
                path, files, None, lambda notice: warnings.warn(named(notice), stacklevel=1)
            )
        except UnusableInputError as error:
            raise UnusableInputError(named(str(error))) from None
        # The engine cuts fixes into trips, and so needs the options for cutting too.
        shared = files.model_dump(include=set(EngineSettings.model_fields), exclude_unset=True)
        rules = Rules(spec, files, EngineSettings(**shared | {"positions": positions}))
        for batch in run_direct(records, rules, store):
            for output in Output:
                if events := batch.outputs[output]:
                    batches[output].append(event_batch(output, (value for _, value in events)))
    tables = {output.name.lower(): pa.Table.from_batches(batches[output]) for output in Output}
    return ResultTables(**tables, places=table_of(VehiclePlace, stored_places(store, rules)))


def _save(table: object, path: Path) -> None:
    try:
        rows = pa.table(table)
        # Polars gives its categories as string views, which Arrow cannot write to Parquet.
        rows = rows.cast(pa.schema(map(_without_views, rows.schema)))
        # Unpacked, so that no table is past the limit on a file's expansion.
        pq.write_table(rows, path, compression="none", use_dictionary=False)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise UnusableInputError(
            f"give a pandas, Polars or Arrow table with one type in each column ({error})"
        ) from None


def _without_views(field: pa.Field) -> pa.Field:
    if pa.types.is_dictionary(field.type) and pa.types.is_string_view(field.type.value_type):
        return field.with_type(pa.dictionary(pa.int32(), pa.string()))
    return field
