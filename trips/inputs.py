"""What a file puts on the input topics, under each value of `--positions`."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from ..schemas.dead_letters import Reason, Rejection
from ..schemas.errors import UnusableInputError
from ..schemas.events import FileRecord, Kind
from ..schemas.settings import PositionsMode
from .parsing.event_lines import EventLines
from .plans_file import read_plan_records
from .reading import EventFile, open_events
from .settings import FileSettings
from .table import TripTable

_POSITIONS_ARE_OFF = Rejection(
    Reason.BAD_TYPE, "type is position, but positions are off; add --positions follow"
)


def open_inputs(
    path: Path, settings: FileSettings, mode: PositionsMode | None, notify: Callable[[str], None]
) -> tuple[EventFile, PositionsMode]:
    """The file's records and the mode that they are for, which the file decides if it is None."""
    if mode == "cut" and settings.cut == "paper":
        raise UnusableInputError("--cut paper needs the whole log; use it with --positions follow")
    log_mode = mode or ("off" if settings.cut == "paper" else "cut")
    records = open_events(path, settings, notify, log_mode)
    if records.has_positions and not isinstance(records, EventLines):
        return records, log_mode
    if mode == "cut":
        raise UnusableInputError(
            f"{path} holds trips already, so there is nothing to cut; give a GPS log, or use "
            "--positions follow or off"
        )
    if mode == "off" and records.has_positions:
        return _WithoutPositions(records), mode
    return records, mode or ("follow" if records.has_positions else "off")


def with_plans(
    records: EventFile, path: Path, settings: FileSettings, notify: Callable[[str], None]
) -> EventFile:
    """The plans of this file, and then `records`. Each plan takes effect at its own time."""
    return _AfterPlans(read_plan_records(path, settings, notify), records)


class _AfterPlans:
    """A file's records behind those of a file of plans."""

    def __init__(self, plans: list[FileRecord], records: EventFile) -> None:
        self._plans, self._records = plans, records
        self.total = None if records.total is None else records.total + len(plans)
        self.synthetic, self.has_positions = records.synthetic, records.has_positions
        self.fix_tally = records.fix_tally

    def __iter__(self) -> Iterator[FileRecord]:
        return chain(self._plans, self._records)

    def complete_trips(self) -> TripTable:
        return self._records.complete_trips()


class _WithoutPositions:
    """Makes dead letters of a file's positions, which have no topic to go to."""

    has_positions = False
    fix_tally: Counter[str] | None = None

    def __init__(self, records: EventFile) -> None:
        self._records = records
        self.total, self.synthetic = records.total, records.synthetic

    def __iter__(self) -> Iterator[FileRecord]:
        for record in self._records:
            if record.kind is Kind.POSITION:
                yield record._replace(kind=None, rejection=_POSITIONS_ARE_OFF)
            else:
                yield record

    def complete_trips(self) -> TripTable:
        return self._records.complete_trips()
