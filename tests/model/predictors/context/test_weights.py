import json

import numpy as np
import pytest

from tests.model.driving import untidy_events
from tests.model.predictors.context.journeys import results_of, spec_of
from tests.model.predictors.context.test_predictions import assert_keeps_the_contract
from tripcast.model.predictors.context.weights import Weights, default_weights, load_weights
from tripcast.schemas.errors import UnusableInputError

SHIPPED = default_weights().to_json({})


def changed(**fields):
    return json.dumps(json.loads(SHIPPED) | fields)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_copy_of_the_weights_is_the_same_model(tmp_path, encoding):
    path = tmp_path / "weights.json"
    path.write_text(SHIPPED, encoding=encoding, newline="\r\n")
    assert np.array_equal(load_weights(path).values, default_weights().values)
    assert spec_of(weights_file=path).version == spec_of().version


def test_other_weights_are_another_version_that_can_go_on_from_stored_state(tmp_path):
    path = tmp_path / "weights.json"
    path.write_text(changed(hit=[0, 1, 0, 0, 0]))
    assert spec_of(weights_file=path).version != spec_of().version
    assert spec_of(weights_file=path).state_settings == spec_of().state_settings


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "not JSON"),
        (SHIPPED[:5000], "not JSON"),
        ("[" * 100_000, "not JSON"),
        (" " * 2_000_000, "too large"),
        ("[]", '"kind"'),
        ('{"vehicles": 3}', '"kind"'),
        (changed(format=2), "has format 2, and this version reads format 1"),
        (changed(hit=None), '"hit" must hold 5 numbers'),
        (changed(hit=[1, 2, 3]), '"hit" must hold 5 numbers'),
        (changed(outcome=[[0.0] * 31] * 43), '"outcome" must hold 43 by 32 numbers'),
        *((changed(area=[0, 0, 0, 0, bad]), '"area"') for bad in (np.nan, 1e39, "1", True, [1])),
    ],
    ids=lambda value: value[:12],
)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, content, cause):
    path = tmp_path / "weights.json"
    path.write_text(content)
    with pytest.raises(UnusableInputError) as refusal:
        load_weights(path)
    assert all(part in str(refusal.value) for part in (str(path), cause, "tripcast fit"))


@pytest.mark.parametrize("name", ["missing.json", "."])
def test_an_unreadable_path_is_refused(tmp_path, name):
    with pytest.raises(UnusableInputError, match="cannot read the weights file"):
        load_weights(tmp_path / name)


@pytest.mark.parametrize("seed", range(3))
def test_the_wildest_weights_that_load_still_keep_the_contract(tmp_path, seed):
    values = np.random.default_rng(seed).uniform(-1000, 1000, len(default_weights().values))
    path = tmp_path / "weights.json"
    path.write_text(Weights(values.astype(np.float32)).to_json({}))
    results = results_of(untidy_events(seed, 150), weights_file=path)
    for prediction in (result for result in results if "destinations" in result):
        assert_keeps_the_contract(prediction)
