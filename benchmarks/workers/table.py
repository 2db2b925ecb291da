"""The usual offline script: pandas and FilterPy, from a CSV file to JSON Lines on stdout."""

import json
import sys

import pandas

from benchmarks.workers.usual import step

if __name__ == "__main__":
    filters = {}
    for name, t, x, y in pandas.read_csv(sys.argv[1]).itertuples(index=False):
        print(json.dumps(step(filters, name, {"t": t, "x": x, "y": y})))
