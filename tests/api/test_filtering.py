import subprocess
import sys

import numpy as np
import pytest

import tracker
from tests.support.models import EXAMPLES, assert_close, assert_identical
from tests.support.needs import ROOT

WALK = tracker.RandomWalk(process_std=1, measurement_std=1)
VARYING = tracker.LinearGaussian(
    transition=1, transition_cov=1, observation=[[[1]], [[2]], [[3]]], observation_cov=1
)


def test_importing_loads_no_numba():
    code = "import sys, tracker; print({'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"set()"


@pytest.mark.parametrize("model", EXAMPLES.values(), ids=EXAMPLES)
def test_single_updates_equal_filtering_the_array(model):
    t, u = np.arange(10) ** 1.5, np.ones((10, model.sizes()[1]))
    y = tracker.simulate(model, 10, times=t, inputs=u, seed=0).readings
    whole, online = tracker.filter(model, y, times=t, inputs=u), tracker.Filter(model)
    assert set(whole.status) == {"ok"}
    for i in range(10):
        assert_identical(online.update(y[i], time=t[i], inputs=u[i]), whole.take(i))


def test_a_model_for_each_update_equals_per_step_matrices():
    online = tracker.Filter(VARYING.replace(observation=1))
    means = [online.update(5, model=VARYING.replace(observation=h)).mean for h in (1, 2, 3)]
    assert_close(means, tracker.filter(VARYING, [5, 5, 5]).mean)


def test_a_refused_update_changes_nothing():
    online, longer = (
        tracker.Filter(VARYING),
        VARYING.replace(observation=[[[1]], [[2]], [[3]], [[4]]]),
    )
    online.update(5)
    with pytest.raises(tracker.TrackerError, match="y: has 2 values"):
        online.update([5, 5], model=VARYING.replace(observation=9))
    online.update(5)
    online.update(5)
    with pytest.raises(tracker.TrackerError, match="matrices for 3 steps"):
        online.update(5)
    assert_identical(online.update(5, model=longer), tracker.filter(longer, [5] * 4).take(3))


def test_per_step_matrices_count_each_streams_own_readings():
    ours = tracker.filter(VARYING, [5] * 6, ids=list("ababab"))
    assert_close(ours.mean[1::2], tracker.filter(VARYING, [5] * 3).mean)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (WALK, [1, None]),
        (WALK, [1, np.inf]),
        (WALK, np.ma.array([1, 2], mask=[0, 1])),
        (EXAMPLES["categorical"], ["a", None]),
        (EXAMPLES["categorical"], ["a", "unknown"]),
        (EXAMPLES["categorical"], np.ma.array(["a", "b"], mask=[0, 1])),
    ],
)
def test_ways_to_mark_a_missing_reading(model, y):
    assert list(tracker.filter(model, y).status) == ["ok", "missing"]


@pytest.mark.parametrize("dtype", ["datetime64[ms]", "timedelta64[ms]"])
def test_numpy_times_are_read_in_their_own_unit(dtype):
    assert list(tracker.filter(WALK, [1, 2], times=np.array([500, 2000], dtype)).t) == [0.5, 2]


def test_the_callers_arrays_may_be_strided_and_are_left_alone():
    y = np.array([[1, np.inf, 3], [4, 5, 6]]).T
    assert_identical(tracker.filter(WALK, y), tracker.filter(WALK, y.tolist()))
    assert y[1, 0] == np.inf


def test_no_readings_give_no_estimates():
    assert tracker.filter(WALK, []).mean.shape == (0, 1)


@pytest.mark.parametrize(
    ("model", "y", "options", "words"),
    [
        (WALK, ["warm"], {}, "y: must hold only numbers"),
        (WALK, np.zeros((2, 2, 2)), {}, "y: has shape"),
        (WALK, np.zeros((2, 0)), {}, "y: has shape"),
        (WALK, [1, 2], {"times": [1]}, "times: has 1 entries for 2"),
        (WALK, [1, 2], {"times": [1, np.nan]}, "times: must hold one finite"),
        (WALK, [1, 2], {"ids": ["a"]}, "ids: has 1 entries"),
        (WALK, [1], {"inputs": [1]}, "inputs: has no meaning"),
        (WALK, [1], {"gate": 1}, "gate: is 1"),
        (WALK, [1], {"reset_after": 0}, "reset_after: must be from 1"),
        (WALK, [1], {"predict": [-1]}, "predict: must be above 0"),
        (tracker.RandomWalk, [1], {}, "model: must be a model"),
        (tracker.LinearGaussian(state_dim=1), [1], {}, "transition: is not set"),
        (VARYING, [1] * 4, {}, "model: has matrices for 3 steps"),
        (VARYING, [1], {"predict": [0.5]}, "predict: counts steps"),
        (VARYING, [[1, 2]], {}, "observation: has 1 rows for 2 fields"),
        (EXAMPLES["linear_gaussian"], [[1, 2]], {}, "inputs: names 0"),
        (EXAMPLES["geodetic"], [1], {}, "geodetic: needs two"),
        (EXAMPLES["gaussian"], [1], {}, "emission.means: must be 3×1"),
        (EXAMPLES["categorical"], [["a", "b"]], {}, "one symbol per reading"),
    ],
)
def test_a_mistake_is_named(model, y, options, words):
    with pytest.raises(tracker.TrackerError, match=words):
        tracker.filter(model, y, **options)


def test_a_filter_refuses_a_model_of_another_kind():
    online = tracker.Filter(WALK)
    online.update(1)
    with pytest.raises(tracker.TrackerError, match="kind and sizes"):
        online.update(1, model=VARYING)


def test_simulate_is_seeded_and_checks_its_times():
    assert_identical(tracker.simulate(WALK, 5, seed=1), tracker.simulate(WALK, 5, seed=1))
    with pytest.raises(tracker.TrackerError, match="in order"):
        tracker.simulate(WALK, 2, times=[2, 1])


def test_the_repr_is_short_and_leaves_out_absent_parts():
    estimates = tracker.filter(WALK, np.ones(1000))
    assert repr(estimates).startswith("Estimates(1000 readings: 1000 ok; value (1000, 1), ")
    assert repr(estimates.take(0)).startswith("Estimates(seq=1, t=1.0, status='ok', value=[1.]")
    for text in repr(estimates), repr(estimates.take(0)):
        assert len(text) < 250
        assert "probabilities" not in text
