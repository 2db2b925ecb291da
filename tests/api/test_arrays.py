import copy
import pickle
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import tracker
from tests.support.models import EXAMPLES, assert_close, assert_identical

WALK = tracker.RandomWalk(process_std=1, measurement_std=1)
DAY = 86400
DAYS = pd.Series(pd.date_range("1970-01-02", periods=2))


@pytest.mark.parametrize(
    ("times", "zone"),
    [
        (DAYS, 0),
        (DAYS.dt.tz_localize("Etc/GMT-1"), 3600),
        ([datetime(1970, 1, 2), datetime(1970, 1, 3)], 0),
        ([date(1970, 1, 2), date(1970, 1, 3)], 0),
        ([timedelta(1), timedelta(2)], 0),
    ],
)
def test_dates_and_spans_are_read_as_seconds(times, zone):
    assert list(tracker.filter(WALK, [1, 2], times=times).t) == [DAY - zone, 2 * DAY - zone]
    assert tracker.Filter(WALK).update(1, time=times[0]).t == DAY - zone


def test_a_frame_with_nullable_columns_reads_as_plain_arrays():
    frame = pd.DataFrame({"x": [1, None], "y": [2.5, 3], "s": ["a", None]}, index=[7, 5])
    frame = frame.convert_dtypes()
    ours = tracker.filter(WALK, frame[["x", "y"]], ids=frame["y"])
    assert_identical(ours, tracker.filter(WALK, [[1, 2.5], [np.nan, 3]], ids=["2.5", "3"]))
    assert ours.ids == ["2.5", "3"]
    assert list(tracker.filter(EXAMPLES["categorical"], frame["s"]).status) == ["ok", "missing"]


def test_names_may_come_as_an_array():
    assert tracker.HMM(states=np.array(["a", "b"]), emission=tracker.Poisson()).states == ("a", "b")


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (DAYS, {}, "y: must hold only numbers"),
        (np.array([1j, 2]), {}, "y: must hold only numbers"),
        ([1, 2], {"times": ["2025-03-14", "2025-03-15"]}, "times: holds the text '2025-03-14'"),
        ([1, 2], {"times": [DAYS[0], pd.NaT]}, "times: must hold one finite"),
        ([1, 2], {"ids": 5}, "ids: must hold one name"),
        ([1, 2], {"ids": ["a", np.nan]}, "ids: has a missing entry"),
        ([1, 2], {"gate": None}, "gate: is None"),
        ([1, 2], {"predict_state": "no"}, "predict_state: must be true or false"),
    ],
)
def test_a_mistake_is_named(y, options, words):
    with pytest.raises(tracker.TrackerError, match=words):
        tracker.filter(WALK, y, **options)


@pytest.mark.parametrize("index", [slice(1, 3), [1, 2], np.array([False, True, True, False])])
def test_take_keeps_ids_and_numbers_together(index):
    some = tracker.filter(WALK, [5, 6, 7, 8], ids=list("abcd")).take(index)
    assert (some.ids, list(some.value[:, 0])) == (["b", "c"], [6, 7])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_estimates_lacks_the_same_parts(clone):
    estimates = tracker.filter(clone(WALK), [5, 6])
    assert clone(estimates).arrays().keys() == estimates.arrays().keys()
    assert_identical(clone(estimates).take(1), estimates.take(1))


@pytest.mark.parametrize("name", [name for name, x in EXAMPLES.items() if x.kind != "nonlinear"])
def test_a_pickled_model_gives_the_same_numbers(name):
    model, u = EXAMPLES[name], np.ones((6, EXAMPLES[name].sizes()[1]))
    y = tracker.simulate(model, 6, inputs=u, seed=0).readings
    ours, theirs = (
        tracker.filter(x, y, inputs=u) for x in (pickle.loads(pickle.dumps(model)), model)
    )
    assert_close(ours.log_likelihood, theirs.log_likelihood)
