"""The contract of a predictor that needs more than counts."""

from typing import Protocol

from tripcast.model.state.records import Table
from tripcast.model.state.tables import Buffer


class HistoryPredictor(Protocol):
    """Built once per process from the `ModelSettings`, and shared by all vehicles.

    Each method gets a vehicle's buffer and history, best handed straight to a kernel:

    - `history` holds a `TRIP` row for each remembered trip, in the order they were learned.
    - `tables = carve(buffer)` gives the rest. The place that now holds the end of `history[i]` is
      `tables.places[tables.ends[i].place]`, whose `id` is NO_ID if there is none.
    - `tables.open_trips[slot]` is the trip in question.
    - `tables.predictor_state` and the trip's memo, `tables.memos[slot * memo_size:][:memo_size]`,
      are the predictor's to write, and are stored with the vehicle.
    """

    state_size: int
    memo_size: int
    # Of the weights in use. It becomes part of `model_version`.
    fingerprint: str

    def predict(self, buffer: Buffer, history: Table, slot: int) -> None:
        """Overwrite the count predictor's answer in `tables.forecast[0]` and `tables.destinations`.

        Set `listed`, both remaining probabilities and the area, and fill each destination with
        `forecasting.list_destination`. Finish with `forecasting.copy_pick` and `eta.write_etas`.
        The memo still holds what an earlier trip left in it.
        """

    def learn(self, buffer: Buffer, history: Table, slot: int) -> None:
        """Learn from `history[-1]`, which has just ended. `slot` is -1 if its start never came."""
