"""The closing summary of a run."""

from collections import Counter

from ..model.spec import ModelSpec
from ..streams.engine.batch import Output
from ..streams.results import Results
from ..trips.cutting.account import account_of
from ..trips.reading import EventFile

_TALLIES = {
    "repeats": "Repeats dropped",
    "late_events": "Late events",
    "late_starts": "Late starts",
    "short_trips": "Short trips",
    "late_trips": "Trips from late fixes",
    "replaced_trips": "Trips replaced",
    "outdated_plans": "Outdated plans",
    "erased_events": "Erased events",
    "unpublished_events": "Not published",
}


def summarize(results: Results, tally: Counter[str], spec: ModelSpec, records: EventFile) -> str:
    model, hit_radius_m = spec.name, spec.settings.hit_radius_m
    predictions, trips = results.written[Output.PREDICTIONS], results.written[Output.REGRET]
    vehicles = "synthetic vehicles" if records.synthetic else "vehicles"
    rows = [
        ("Model", model),
        ("Trips", f"{trips:,} learned, of {len(results.latest):,} {vehicles}"),
        ("Predictions", f"{predictions:,}"),
    ]
    if tally["positions"]:
        updates = results.written[Output.UPDATES]
        rows.append(("Updates", f"{updates:,}, from {tally['positions']:,} fixes"))
    if tally["plans"]:
        rows.append(("Plans", f"{tally['plans']:,}"))
    rows.append(("Stop events", f"{results.written[Output.STOPS]:,}"))
    if results.scored:
        hits = f"{results.hits / results.scored:.1%} within {hit_radius_m:g} m"
        if model.endswith("+context"):
            hits += f" (the paper's model: {results.regret_model_hits / results.scored:.1%})"
        rows.append(("Hits", hits))
    if followed := results.followed:
        shares = (
            f"{hits / followed:.1%} at {mark}"
            for mark, hits in zip("¼½¾", results.hits_en_route, strict=True)
        )
        start = f"{results.followed_hits / followed:.1%} at the start"
        rows.append(
            ("Under way", f"{', '.join([start, *shares])}, of {followed:,} trips with updates")
        )
    if seen := sum(number for number, _ in results.latest.values()):
        distribution = sum(parts["distribution"] for _, parts in results.latest.values()) / seen
        state_space = sum(parts["state_space"] for _, parts in results.latest.values()) / seen
        parts = f"distribution {distribution:.3f}, state space {state_space:.3f}"
        rows.append(("Regret", f"{distribution + state_space:.3f} a trip ({parts})"))
    if predictions > results.scored:
        rows.append(("Not scored", f"{predictions - results.scored:,} starts had no usable end"))
    rows += [(label, f"{tally[name]:,}") for name, label in _TALLIES.items() if tally[name]]
    if (fix_tally := records.fix_tally or tally)["positions"]:
        rows.append(("Fixes", account_of(fix_tally)))
    rows.append(("Dead letters", f"{results.dead_letters.total():,}"))
    rows += [(f"  {reason}", f"{count:,}") for reason, count in results.dead_letters.most_common()]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)
