"""Score weights on synthetic fleets that no fit has seen.

python benchmarks/context_transfer.py [WEIGHTS_FILE]
"""

import sys
from pathlib import Path

from tripcast.model.predictors.context.weights import load_weights
from tripcast.model.settings import ModelSettings
from tripcast.study.fitting.mixing import in_utc, without_starts
from tripcast.study.fitting.validation import Scores
from tripcast.study.fitting.work_vehicles import KINDS, work_vehicle
from tripcast.trips.simulation import simulate_trips

SEED = 9001


def main() -> None:
    weights = load_weights(Path(sys.argv[1]) if sys.argv[1:] else None)
    cars = list(simulate_trips(20, 250, SEED).by_vehicle())
    fleets = {
        "cars": cars,
        "cars, no starts, UTC": [in_utc(without_starts(car)) for car in cars],
        **{kind: [work_vehicle(kind, 600, SEED + n) for n in range(10)] for kind in KINDS},
    }
    print(f"{'synthetic fleet':20}", *(f"{measure:>13}" for measure in Scores().summary()))
    for name, vehicles in fleets.items():
        scores = Scores()
        scores.add_fleet(vehicles, ModelSettings(), weights)
        print(f"{name:20}", *(f"{value:13.4f}" for value in scores.summary().values()))


if __name__ == "__main__":
    main()
