import json
import tomllib

import numpy as np
import pytest

from tests.support.commands import ROOM, tracker
from tests.support.needs import ROOT

HEAD = '# my meter\n[tracks.meter]\ntopic = "machine/{id}"  # one per machine\nfields = ["watts"]\n'
LAYOUTS = {
    "tables": '[tracks.meter.model]\nkind = "hmm"\nstates = 3  # a guess\n'
    '[tracks.meter.model.emission]\nkind = "gaussian"\n',
    "inline emission": '[tracks.meter.model]\nkind = "hmm"\nstates = 3  # a guess\n'
    'emission = { kind = "gaussian" }\n',
    "inline model": 'model = { kind = "hmm", states = 3, emission = { kind = "gaussian" } }'
    "  # a guess\n",
    "dotted keys": 'model.kind = "hmm"\nmodel.states = 3  # a guess\n'
    'model.emission.kind = "gaussian"\n',
}
TAIL = '\n# the end\n[http]\nlisten = "127.0.0.1:9999"'
MACHINES = ROOT / "replay_data/machines.csv"


def fitted(log, config, *options):
    output = config.with_name("fitted.toml")
    result = tracker("fit", log, "-c", config, "-o", output, *options)
    (summary,) = result.records
    return summary, output, result.stderr


@pytest.mark.parametrize("kind", ["hmm", "classifier"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_output_is_the_users_config_filled_in(write, layout, kind):
    config = write("c.toml", HEAD + LAYOUTS[layout].replace("hmm", kind) + TAIL)
    summary, output, _ = fitted(MACHINES, config, "--label", "true_state", "--restarts", 1)
    assert set(summary) == {"log_likelihood", "iterations", "converged", "bic"}
    text = output.read_text()
    assert all(f"# {x}" in text for x in ("my meter", "one per machine", "a guess", "the end"))
    assert tomllib.loads(text)["http"] == {"listen": "127.0.0.1:9999"}
    assert tomllib.loads(text)["version"] == 1
    records = tracker("filter", MACHINES, "-c", output).records
    assert set(records[0]["posterior"]["probabilities"]) == {"idle", "off", "working"}

    again = tracker(
        "fit", MACHINES, "-c", output, "-o", output, "--label", "true_state", "--restarts", 1
    )
    assert again.records[0]["log_likelihood"] == pytest.approx(summary["log_likelihood"], rel=0.02)
    assert output.read_text().count("version") == 1


def test_bic_chooses_the_number_of_states_and_shows_the_table(write):
    config = write("c.toml", HEAD + LAYOUTS["tables"].replace("states = 3", "states = 1"))
    summary, output, said = fitted(MACHINES, config, "--states", "2..4")
    rows = [line.split() for line in said.splitlines()[1:4]]
    assert [row[0] for row in rows] == ["2", "3", "4"]
    assert (rows[1][-1], float(rows[1][3])) == ("chosen", pytest.approx(summary["bic"], abs=0.01))
    means = tomllib.loads(output.read_text())["tracks"]["meter"]["model"]["emission"]["means"]
    np.testing.assert_allclose(np.ravel(means), [5, 420, 900], rtol=0.1)


def test_symbols_are_learned_and_a_chain_tells_its_long_run(write):
    config = write("c.toml", '[tracks.w]\ntopic = "w"\nmodel = { kind = "markov_chain" }')
    log = write("log.csv", "value\n" + 'sun\nsun\nsun\n"say ""rain"""\n' * 50 + "unavailable\n")
    summary, output, _ = fitted(log, config)
    assert summary["stationary"] == pytest.approx({'say "rain"': 0.25, "sun": 0.75}, abs=0.01)
    assert json.dumps(summary["stationary"]) in tracker("check", output).stdout
    assert tracker("filter", log, "-c", output).records[3]["state"] == 'say "rain"'


def test_fix_holds_a_parameter(write):
    config, log = write("c.toml", ROOM), write("log.csv", "")
    assert tracker("simulate", "-c", config, "--steps", 300, "--seed", 1, "-o", log).code == 0
    _, output, _ = fitted(log, config, "--fix", "measurement_std")
    assert "measurement_std = 0.5\n" in output.read_text()
    assert "process_std = 0.1\n" not in output.read_text()


def test_a_long_fit_shows_progress(write, monkeypatch):
    monkeypatch.setattr("tracker.cli.progress.INTERVAL", 0)
    assert "log-likelihood" in fitted(MACHINES, write("c.toml", HEAD + LAYOUTS["tables"]))[2]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([20] * 30, [], "constant"),
        ([20], [], "too short"),
        (range(30), ["--fix", "noise"], "--fix names 'noise'"),
        (range(30), ["--label", "t"], "--label has no meaning"),
        (range(30), ["--label", "colour"], "colour"),
        (range(30), ["--states", "2..3"], "--states has no meaning"),
        (range(30), ["--states", "3..2"], "give a count or a range"),
        (range(30), ["--restarts", "0"], "--restarts must be"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why_and_writes_nothing(write, values, options, message):
    log = write("log.csv", "t,temperature\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values)))
    config = write("c.toml", ROOM)
    assert message in tracker("fit", log, "-c", config, "-o", config, *options).error
    assert config.read_text() == ROOM


def test_a_config_from_a_later_release_is_refused(write):
    assert "upgrade" in tracker("check", write("c.toml", "version = 2\n" + ROOM)).error
