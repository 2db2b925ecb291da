"""The servers of the compose stack, from its own files, with only addresses and paths changed."""

import getpass
import json
import os
import subprocess
import urllib.parse
import urllib.request

import paho.mqtt.client as paho
import yaml

from tests.support.needs import ROOT, program
from tests.support.servers import TRACKER, Daemon, Process, free_port, listens, wait_until

DEPLOY = ROOT / "deploy"
PASSWORD = "a b:$c"


def read_yaml(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def moved(name, folder, changes):
    """A copy of a file of deploy/ in `folder`. Each text that is to change must be in it."""
    text, copy = (DEPLOY / name).read_text(), folder / name
    for old, new in changes.items():
        assert old in text, f"{name} no longer holds {old}"
        text = text.replace(old, str(new))
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(text)
    return copy


def run(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


class Broker(Process):
    def __init__(self, folder):
        self.port, self.data = free_port(), folder / "mosquitto-data"
        self.data.mkdir()
        passwords = {"/tmp/passwords": folder / "passwords"}
        # Started by root it would become another user, who cannot enter the test's folder.
        listener = f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1"
        changes = {"listener 1883 0.0.0.0": listener, "/mosquitto/data": self.data}
        config = moved("mosquitto/mosquitto.conf", folder, passwords | changes)
        programs = {
            "exec mosquitto": f"exec {program('mosquitto')}",
            "mosquitto_passwd": program("mosquitto_passwd"),
            "/mosquitto/config/mosquitto.conf": config,
        }
        script = moved("mosquitto/start.sh", folder, passwords | programs)
        super().__init__(["sh", script], folder / "mosquitto.log")
        self.environment = {"MQTT_PASSWORD": PASSWORD}

    def start(self):
        self.launch().wait_for(lambda: listens(self.port), "Mosquitto")
        return self

    def publish(self, messages, qos=1):
        """Send pairs of topic and payload, and wait until the broker has them all."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set("tracker", PASSWORD)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_until(client.is_connected, "a connection")
            sent = [client.publish(topic, json.dumps(body), qos) for topic, body in messages]
            sent.append(client.publish("end", qos=1))
            wait_until(lambda: all(each.is_published() for each in sent), "PUBACKs")
        finally:
            client.disconnect()
            client.loop_stop()


class Tracker(Daemon):
    def __init__(self, folder, broker):
        self.port, self.http_port = broker.port, free_port()
        changes = {
            "mosquitto:1883": f"127.0.0.1:{broker.port}",
            "0.0.0.0:9883": f"127.0.0.1:{self.http_port}",
            "/var/lib/tracker": folder / "state",
        }
        self.config = moved("config/tracker.toml", folder, changes)
        Process.__init__(self, [*TRACKER, "run", self.config], folder / "daemon.log")
        self.environment = {"MQTT_PASSWORD": PASSWORD}


class Prometheus(Process):
    def __init__(self, folder, daemon):
        self.port, target = free_port(), {"tracker:9883": f"127.0.0.1:{daemon.http_port}"}
        config = moved("prometheus/prometheus.yml", folder, target)
        moved("prometheus/alerts.yml", folder, {})
        flags = [
            flag.replace("=/etc/prometheus", f"={config.parent}").replace(
                "=/prometheus", f"={folder / 'samples'}"
            )
            for flag in read_yaml("compose.yaml")["services"]["prometheus"]["command"]
        ]
        assert sum(os.fspath(folder) in flag for flag in flags) == 2
        address = f"--web.listen-address=127.0.0.1:{self.port}"
        super().__init__([program("prometheus"), *flags, address], folder / "prometheus.log")

    def start(self):
        self.launch().wait_for(lambda: "Server is ready" in self.log, "Prometheus")
        return self

    def ask(self, route, **parameters):
        url = f"http://127.0.0.1:{self.port}/api/v1/{route}?{urllib.parse.urlencode(parameters)}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=30) as reply:
            return json.load(reply)["data"]
