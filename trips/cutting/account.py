"""What became of a feed's fixes, in the words that `run`, `segment` and a worker's log all use."""

from collections.abc import Mapping

_HARMLESS = {
    "repeat_fixes": "repeats",
    "reordered_fixes": "out of order and put in place",
    "delayed_fixes": "over five minutes on their way",
    "redated_fixes": "on a clock that is steadily off",
}
_LOST = {
    "wild_fixes": "wild",
    "coarse_fixes": "coarser than --max-accuracy-m",
    "misdated_fixes": "dated by a clock that leapt",
    "late_fixes": "older than --max-age-days",
}


def has_losses(tally: Mapping[str, int]) -> bool:
    return any(map(tally.get, _LOST))


def account_of(tally: Mapping[str, int]) -> str:
    """`tally` has the count of all fixes as `positions`."""

    def listed(labels: dict[str, str]) -> list[str]:
        return [f"{tally[name]:,} {label}" for name, label in labels.items() if tally.get(name)]

    counts = ", ".join([f"{tally.get('positions', 0):,} read", *listed(_HARMLESS)])
    return f"{counts}; lost: {', '.join(listed(_LOST)) or 'none'}"
