"""What can be checked of the units and manifests with no init system, engine or cluster."""

import shutil
import sys

import yaml

from controller.files import load_model
from controller.site.sections.portfolio import PortfolioSettings
from controller.site.settings import Settings
from tests.support.deploy import DEPLOY, run


def test_systemd_takes_the_units_and_finds_them_confined(tmp_path):
    shutil.copytree(DEPLOY / "systemd", tmp_path, dirs_exist_ok=True)
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        file.write_text(file.read_text().replace("/opt/flexdepot/bin/flexdepot", sys.executable))
    units = [tmp_path / f"flexdepot@{name}.service" for name in ("run", "bridge", "portfolio")]
    assert "flexdepot" not in run("systemd-analyze", "verify", *units)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", units[0])


def test_each_pod_gets_settings_that_load(tmp_path, monkeypatch):
    objects = list(yaml.safe_load_all(run("kubectl", "kustomize", DEPLOY / "kubernetes")))
    files = {each["metadata"]["name"]: each["data"] for each in objects if "data" in each}
    workloads = [each["spec"] for each in objects if "template" in each.get("spec", ())]
    controlled = []
    for workload in workloads:
        pod = workload["template"]["spec"]
        (container,) = pod["containers"]
        command, _, path = container["args"]
        name = path.removeprefix("/etc/flexdepot/")
        (tmp_path / name).write_text(files[pod["volumes"][0]["configMap"]["name"]][name])
        with monkeypatch.context() as patch:
            for variable in container.get("env", ()):
                patch.setenv(variable["name"], variable["value"])
            model = PortfolioSettings if command == "portfolio" else Settings
            settings = load_model(tmp_path / name, model)
        assert workload["replicas"] == 1
        if "serviceName" in workload:
            assert workload["podManagementPolicy"] == "Parallel"
        assert pod["securityContext"]["runAsNonRoot"]
        if command == "run":
            controlled.append(settings.site.id)
        elif command == "portfolio":
            combined = settings.portfolio.sites
    assert sorted(controlled) == sorted(combined) == ["north", "south"]


def test_compose_mounts_files_that_exist_and_publishes_on_loopback():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert (DEPLOY / source).exists() if "/" in source else source in compose["volumes"]
        assert all("127.0.0.1" in port for port in service["ports"])
