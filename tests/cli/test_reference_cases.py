"""`tracker filter` on public data, against published results."""

import csv
from collections import Counter

import numpy as np
import pytest

from tests.support.commands import tracker
from tests.support.needs import shared


def filtered(log, case):
    return tracker("filter", shared(log), "-c", shared(f"cases/{case}.toml")).records


def test_nile():
    records = filtered("data/nile.csv", "nile")
    assert records[0]["log_likelihood"] is None
    assert sum(r["log_likelihood"] for r in records[1:]) == pytest.approx(-632.545625, abs=1e-6)
    assert records[-1]["posterior"]["mean"] == pytest.approx([798.370293], abs=1e-6)
    assert records[-1]["posterior"]["cov"][0] == pytest.approx([4032.157942], abs=1e-6)


def test_market():
    records = filtered("cases/market.csv", "market")
    assert sum(r["log_likelihood"] for r in records) == pytest.approx(-6.584234297, abs=1e-9)
    last = {"bull": 0.74573067, "bear": 0.04523738, "even": 0.20903194}
    assert records[-1]["posterior"]["probabilities"] == pytest.approx(last, abs=1e-8)
    assert [(r["id"], r["seq"], r["t"]) for r in records] == [("market", i, i) for i in range(1, 7)]


def metres(a, b):
    return 111_200 * np.hypot(a[0] - b[0], (a[1] - b[1]) * np.cos(np.radians(a[0])))


def test_ships():
    records = filtered("data/solent_ais.csv", "ships")
    with shared("data/solent_ais.csv").open() as file:
        rows = list(csv.DictReader(file))
    statuses = Counter(r["status"] for r in records)
    assert (len(records), len({r["id"] for r in records}), statuses["duplicate"]) == (18_623, 91, 3)
    assert 0 < statuses["outlier"] + statuses["reset"] < 0.01 * len(records)

    errors, repeats, before, wild = [], [], {}, 0
    for record, row in zip(records, rows, strict=True):
        fix = float(row["Latitude_degrees"]), float(row["Longitude_degrees"])
        if record["status"] == "duplicate":
            continue
        if record["id"] in before:
            last, last_fix = before[record["id"]]
            (lat, lon, north, east), dt = last["posterior"]["mean"], record["t"] - last["t"]
            guess = lat + north * dt / 111_200, lon + east * dt / 111_200 / np.cos(np.radians(lat))
            if float(row["SOG_knots"] or 0) > 2:
                errors.append(metres(guess, fix))
                repeats.append(metres(last_fix, fix))
            if round(fix[1], 2) == 54.83:
                wild += 1
                assert (record["id"], record["status"]) == ("245188000", "outlier")
                assert metres(guess, record["posterior"]["mean"]) < 0.5
        before[record["id"]] = record, fix
    assert wild == 1
    assert np.median(errors) == pytest.approx(5.6, abs=0.3)
    assert np.median(repeats) == pytest.approx(22, abs=1)
