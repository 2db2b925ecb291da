"""The compose file is valid, and agrees with the files that it mounts."""

import os
import subprocess
import tomllib

import yaml

from tests.deploy.stack import DEPLOY, read_yaml, run
from tests.support.needs import program

SERVICES = read_yaml("compose.yaml")["services"]


def on_host(service, path):
    """The file of deploy/ that a service sees at `path`."""
    for source, target, *_ in (volume.split(":") for volume in SERVICES[service]["volumes"]):
        if source.startswith("./") and f"{path}/".startswith(f"{target}/"):
            return DEPLOY / (source + path.removeprefix(target))
    raise AssertionError(f"{service} mounts nothing at {path}")


def address(service):
    return f"{service}:{SERVICES[service]['ports'][0].rpartition(':')[2]}"


def test_compose_takes_it_but_only_with_both_passwords(tmp_path):
    """`config` reads the file, and needs no engine."""
    (nothing := tmp_path / "env").touch()
    files = "--env-file", nothing, "-f", DEPLOY / "compose.yaml"
    command, bare = [program("docker-compose"), *files, "config"], {"PATH": os.environ["PATH"]}
    passwords = {"MQTT_PASSWORD": "one", "GRAFANA_PASSWORD": "two"}
    services = yaml.safe_load(run(*command, env=bare | passwords))["services"]
    assert services.keys() == {"mosquitto", "tracker", "prometheus", "grafana"}
    for name in passwords:
        environment = bare | passwords | {name: ""}
        refused = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert refused.returncode != 0
        assert "choose a password" in refused.stderr


def test_every_service_is_confined_and_published_on_loopback():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
        for source, _, *mode in (volume.split(":") for volume in service["volumes"]):
            if source.startswith("."):
                assert (DEPLOY / source).is_dir()
                assert mode == ["ro"]


def test_the_services_find_their_files_and_each_other():
    assert on_host("mosquitto", SERVICES["mosquitto"]["entrypoint"][1]).is_file()
    config = tomllib.loads(on_host("tracker", "/etc/tracker/tracker.toml").read_text())
    assert config["broker"]["url"] == f"mqtt://{address('mosquitto')}"
    assert f"tracker:{config['state']['path']}" in SERVICES["tracker"]["volumes"]

    scraping = read_yaml(on_host("prometheus", "/etc/prometheus/prometheus.yml"))
    assert scraping["scrape_configs"][0]["static_configs"] == [{"targets": [address("tracker")]}]

    sources = on_host("grafana", "/etc/grafana/provisioning/datasources/prometheus.yml")
    (source,) = read_yaml(sources)["datasources"]
    assert source["url"] == f"http://{address('prometheus')}"
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]
    providers = on_host("grafana", "/etc/grafana/provisioning/dashboards/tracker.yml")
    (provider,) = read_yaml(providers)["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert list(on_host("grafana", provider["options"]["path"]).iterdir()) == [
        on_host("grafana", home)
    ]
