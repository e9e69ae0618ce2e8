"""The files that `run` writes on request, beside its events."""

from pathlib import Path

from ..streams.engine.batch import Output
from ..streams.engine.rules import Rules
from ..streams.results import FILE_NAMES
from ..streams.state.store import Store
from ..streams.tables.events import write_parquet
from ..streams.tables.places import stored_places, write_places
from .terminal import notice

_PARQUET_NAMES = tuple(name.replace(".jsonl", ".parquet") for name in FILE_NAMES)
_PLACES_NAME = "places.geojson"


def analyst_file_names(*, parquet: bool, geojson: bool) -> tuple[str, ...]:
    return (*(_PARQUET_NAMES if parquet else ()), *([_PLACES_NAME] if geojson else ()))


def write_analyst_files(out: Path, names: tuple[str, ...], store: Store, rules: Rules) -> None:
    """Write the files that `names` asks for, from the events in `out` and the state in `store`."""
    for output in Output:
        if _PARQUET_NAMES[output] in names:
            write_parquet(output, out / FILE_NAMES[output], out / _PARQUET_NAMES[output])
    if _PLACES_NAME in names:
        write_places(out / _PLACES_NAME, stored_places(store, rules))
    others = (name for name in (*_PARQUET_NAMES, _PLACES_NAME) if name not in names)
    if stale := [name for name in others if (out / name).exists()]:
        notice(f"Left from an earlier run, and now out of date: {', '.join(stale)}")
