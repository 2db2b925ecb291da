import sysconfig

from tests.deploy.stack import DEPLOY, moved, run
from tests.support.needs import program

UNIT = "systemd/tracker.service"


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = moved(UNIT, tmp_path, {"/opt/tracker/bin": sysconfig.get_path("scripts")})
    assert "tracker.service" not in run(program("systemd-analyze"), "verify", unit)


def test_systemd_rates_its_exposure_at_most_1_5_of_10():
    options = "--offline=true", "--threshold=15"
    report = run(program("systemd-analyze"), "security", *options, DEPLOY / UNIT)
    assert "Overall exposure level" in report
