import math

import numpy as np


def test_the_example_of_the_first_release_still_runs():
    from tripcast.model.compiling import inner
    from tripcast.model.predictors.row import Row, best_place
    from tripcast.model.records import Floats

    @inner
    def weigh(row: Row, weights: Floats) -> int:
        for state in range(len(weights)):
            weights[state] = math.sqrt(row.trips[state]) + row.prior
        return best_place(weights, row)

    trips, weights = np.array([16.0, 1.0, 9.0]), np.zeros(3)
    assert weigh(Row(trips, trips, np.zeros(3), 0.5), weights) == 2
    assert weights.tolist() == [4.5, 1.5, 3.5]
