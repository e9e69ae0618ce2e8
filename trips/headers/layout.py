"""Say which column of a table is which: by the user's rules, and else by the vocabulary."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from ...schemas.errors import UnusableInputError
from ...schemas.field_rules.paths import EACH
from ...schemas.field_rules.rules import FieldRule
from ...schemas.field_rules.values import UNITS
from ...schemas.mapping.suggesting import Samples, samples_of
from ..settings import CARRIED_PREFIX, SIDED_NAMES, ColumnRules, FileSettings, paths_in
from . import advice
from .vocabulary import VOCABULARY, Meaning, listed, meaning_of, plain, unit_in

# Columns that a row can do without. Of two headers for one of them, the first is taken.
EXTRAS = ("speed", "ignition", "accuracy_m", "odometer_m", "distance_m", "private", "owner")
WKT_POINT = r"(?i)^(?:srid=4326;)?point ?z?m? ?\( ?(?P<lon>[^ ]+) (?P<lat>[^ )]+)[^)]*\)$"
# Which comes first shows only in a header such as `latlng`.
LAT_THEN_LON = r"^[(\[]?(?P<lat>-?\d+\.\d+)°?[, ] ?(?P<lon>-?\d+\.\d+)°?[)\]]?$"

_SIDED = tuple(f"{side}_{part}" for side, part in product(("start", "end"), SIDED_NAMES))
_TRIP_NEEDS, _FIX_NEEDS = ("start_time", "end_time", "end_lat", "end_lon"), ("time", "lat", "lon")
_SHARED = ("vehicle_id", "trip_id", "private", "utc_offset_s", "owner")
_TRIP_COLUMNS = (*_SHARED, *_SIDED, "date", "distance_m")
_FIX_COLUMNS = (*_SHARED, *SIDED_NAMES, "fix", "speed", "ignition", "accuracy_m", "odometer_m")
# The rank of a header that counts only if no other does.
_LAST_RESORT = 50
_LAT_LON = r"lat(itude)?(lo?ng|lon|longitude)$"


@dataclass(frozen=True)
class TableLayout:
    """What a table holds, and where: `index` maps our column names to positions in `headers`."""

    holds_fixes: bool
    headers: Sequence[str]
    index: dict[str, int]
    units: dict[str, str]
    # The user's rules for a column, each with the name that its header has in `index`.
    rules: dict[str, list[tuple[str, FieldRule]]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def unused_headers(self) -> list[str]:
        used = {at for name, at in self.index.items() if name != "owner"}
        return [each for at, each in enumerate(self.headers) if plain(each) and at not in used]


def find_layout(
    headers: Sequence[str], records: list[dict[str, Any]], settings: FileSettings, file_name: str
) -> TableLayout:
    """`records` are the first few rows, for what the headers do not tell."""
    chosen, notices = _rules_that_apply(headers, settings)
    samples = samples_of(records)
    known = _meanings(headers, samples, chosen)
    named = {meaning.column for meaning in known if meaning} | chosen.keys()
    as_trips, as_fixes = len(named & set(_SIDED)), len(named & set(_FIX_NEEDS))
    holds_fixes = as_fixes > as_trips and not named >= set(_TRIP_NEEDS)
    if as_trips == 0 and as_fixes < 2:
        holds_fixes = not advice.look_like_trips(samples)

    layout = TableLayout(holds_fixes, headers, {}, {}, notices=notices)
    columns = _FIX_COLUMNS if holds_fixes else _TRIP_COLUMNS
    for column in (name for name in chosen if name in columns or name.startswith(CARRIED_PREFIX)):
        _place_chosen(layout, column, chosen[column], file_name)
    for column in (name for name in columns if name not in chosen):
        if column != "owner" or "vehicle_id" not in layout.index.keys() | chosen.keys():
            _place_recognised(layout, column, known, file_name)
    index, units = layout.index, layout.units
    for export in VOCABULARY["exports"]:
        if set(export["headers"].split()) <= set(map(plain, headers)):
            units |= {name: units.get(name) or unit for name, unit in export["units"].items()}
    units["accuracy_m"] = units.get("accuracy_m") or "m"
    for side in [""] if holds_fixes else ["start_", "end_"]:
        _pair_up(side, layout, samples)

    needs = list(_FIX_NEEDS if holds_fixes else _TRIP_NEEDS)
    if index.keys() & {"start_lat", "start_lon"}:
        needs += ["start_lat", "start_lon"]
    found = {name: headers[at] for name, at in index.items() if name != "owner"}
    advice.check_columns(
        advice.TableSample(file_name, headers, samples, holds_fixes), found, needs, units
    )
    return layout


def _rules_that_apply(
    headers: Sequence[str], settings: FileSettings
) -> tuple[ColumnRules, list[str]]:
    """As on a topic, `field` leaves alone what has our `vehicle_id` and none of its paths.

    So one settings file can serve a worker, and `seed` with a table that `segment` wrote.
    """
    of_field = settings.model_copy(update={"column": ()}).column_rules
    rules = (rule for name in ("vehicle_id", *_FIX_NEEDS) for rule in of_field.get(name, ()))
    renamed = [rule.path.text for rule in rules if rule.path and rule.path.text != rule.name]
    if "vehicle_id" in headers and renamed and all(_position(headers, p) is None for p in renamed):
        notice = "The file has none of the paths of --field, so it is read by its own names."
        return settings.model_copy(update={"field": ()}).column_rules, [notice]
    return settings.column_rules, []


def _meanings(
    headers: Sequence[str], samples: Samples, chosen: ColumnRules
) -> list[Meaning | None]:
    known = [meaning_of(header) for header in headers]
    lats = list(paths_in(chosen, "lat", "end_lat"))
    if not lats and not any(map(_is_latitude, headers)):
        lats = [each for each in headers if _is_latitude(each.rpartition(".")[2])]
    lats += [each for each in headers if EACH in each and _is_latitude(each)]
    # The keys that lead to the position, as in `event.position.lat`, say nothing of a column.
    parents = sorted({lat[: dot.end()] for lat in lats for dot in re.finditer(r"\.", lat)}, key=len)
    owners = {re.sub(r"[^.]*\[\][^\[]*$", "id", lat) for lat in lats if EACH in lat}
    for at, header in enumerate(headers):
        within = (meaning_of(header.removeprefix(each)) for each in ("", *parents))
        if header in owners:
            known[at] = Meaning("vehicle_id", _LAST_RESORT)
        elif _holds_points(samples, header):
            side = meaning_of(re.sub(_LAT_LON, "", plain(header)) + "lat") or Meaning("lat", 0)
            known[at] = side._replace(rank=_LAST_RESORT + side.rank)
        elif meaning := next(filter(None, within), None):
            # What each fix of a list has goes before what the list has as a whole.
            is_own = meaning.column != "vehicle_id" and EACH in header
            known[at] = meaning._replace(rank=meaning.rank - 10 * is_own)
    return known


def _is_latitude(header: str) -> bool:
    return (meaning := meaning_of(header)) is not None and meaning.column in ("lat", "end_lat")


def _holds_points(samples: Samples, header: str) -> bool:
    form = LAT_THEN_LON if re.search(_LAT_LON, plain(header)) else WKT_POINT
    return any(re.match(form, str(value)) for value in samples.get(header, ()))


def _place_chosen(layout: TableLayout, column: str, rules: list[FieldRule], file_name: str) -> None:
    paths = [(rule.path.text, rule) for rule in rules if rule.path]
    for path, rule in paths:
        if (at := _position(layout.headers, path)) is not None:
            tried = layout.rules.setdefault(column, [])
            tried.append((f"{column} {len(tried)}" if tried else column, rule))
            layout.index[tried[-1][0]] = at
            # A rule's own unit is converted to ours, which is the first.
            ours = next(iter(UNITS.get(rule.name, [""])))
            layout.units.setdefault(
                column, ours if rule.unit else unit_in(layout.headers[at], column)
            )
    if paths and column not in layout.index:
        problem = f"{file_name} has no one column headed {paths[0][0]!r}"
        if not column.startswith(CARRIED_PREFIX):
            raise UnusableInputError(
                f"{problem}; give {column} a position from 1, or one of {listed(layout.headers)}"
            )
        layout.notices.append(f"{problem}, so that is not carried.")


def _place_recognised(
    layout: TableLayout, column: str, known: list[Meaning | None], file_name: str
) -> None:
    ranks = {
        at: meaning._replace(rank=-1) if layout.headers[at].strip() == column else meaning
        for at, meaning in enumerate(known)
        if meaning and meaning.column == column and at not in layout.index.values()
    }
    best = [at for at in ranks if ranks[at].rank == min(ranks.values()).rank]
    if len(best) > 1 and column not in EXTRAS and (column, layout.holds_fixes) != ("trip_id", True):
        raise UnusableInputError(
            f"{file_name}: {listed([layout.headers[at] for at in best])} could each be {column}; "
            f"rename one, or choose with --column {column}=HEADER"
        )
    if best:
        layout.index[column], layout.units[column] = best[0], ranks[best[0]].unit
        if column == "vehicle_id" and ranks[best[0]].rank == _LAST_RESORT:
            layout.notices.append("The id beside each list of fixes is taken for the vehicle's.")


def _pair_up(side: str, layout: TableLayout, samples: Samples) -> None:
    index, units = layout.index, layout.units
    time, date, lat, lon = (side + part for part in SIDED_NAMES[:4])
    for whole, part in ((time, date), (lat, f"{lat}_hemisphere"), (lon, f"{lon}_hemisphere")):
        # On its own, a "Date" holds the whole time, and a "Latitude N/S" the whole latitude.
        if whole not in index and part in index:
            index[whole], units[whole] = index.pop(part), units[part]
    if lat in index and _holds_points(samples, layout.headers[index[lat]]):
        index.setdefault(lon, index[lat])
    if lat in index and index.get(lon) == index[lat] + 2 < len(layout.headers) - 1:
        # In "33.7, S, 70.65, W" the letters show what they are, whatever their headers.
        beside = {f"{name}_hemisphere": index[name] + 1 for name in (lat, lon)}
        if not (beside.keys() & index.keys() or set(beside.values()) & set(index.values())):
            index |= beside


def _position(headers: Sequence[str], wanted: str) -> int | None:
    for spell in (str.strip, plain):
        found = [at for at, each in enumerate(headers) if spell(each) == spell(wanted) != ""]
        if len(found) == 1:
            return found[0]
    return int(wanted) - 1 if wanted.isdecimal() and 0 < int(wanted) <= len(headers) else None
