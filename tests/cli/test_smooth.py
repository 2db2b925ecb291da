import pytest

from tests.support.commands import ROOM, tracker


def test_two_readings_give_the_textbook_answer_live_and_offline(write):
    log = write("log.csv", "t,temperature\n1,20\n1,20\n2,21\n")
    first, repeat, _ = tracker("smooth", log, "-c", write("c.toml", ROOM)).records
    gain = 0.25 / 0.51
    expected = {"mean": [pytest.approx(20 + gain)], "cov": [[pytest.approx(0.25 * (1 - gain))]]}
    assert (first["posterior"], repeat["status"]) == (expected, "duplicate")
    live = tracker(
        "filter", log, "-c", write("c.toml", ROOM.replace("time =", "lag = 1\ntime ="))
    ).records
    assert (live[0]["lagged"], live[2]["lagged"]) == (None, {"t": 1, "posterior": expected})


def test_records_keep_the_order_and_fields_of_filter_over_tracks_and_batches(write):
    rows = "".join(f"{'room' if t % 3 else 'hall'}/{t % 2},{t},{t % 7}\n" for t in range(9000))
    arguments = (
        write("log.csv", "topic,t,temperature\n" + rows),
        "-c",
        write("c.toml", ROOM + ROOM.replace("room", "hall")),
    )
    smoothed, filtered = (
        tracker("smooth", *arguments).records,
        tracker("filter", *arguments).records,
    )
    same = "track", "id", "seq", "t", "status", "log_likelihood"
    assert [[r[key] for key in same] for r in smoothed] == [
        [r[key] for key in same] for r in filtered
    ]
    assert smoothed[-1] == filtered[-1]
    assert smoothed[5000]["std"]["temperature"] < filtered[5000]["std"]["temperature"]
