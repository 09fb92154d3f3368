"""`flexdepot run` as a real process, with its settings, store and log in one folder."""

import httpx
from prometheus_client.parser import text_string_to_metric_families

from sim.processes import Forked, free_port, wait_until, write_settings


class Daemon(Forked):
    """Keyword arguments are sections of site.toml, such as `site={"limit_kw": 20}`."""

    def __init__(self, folder, **sections):
        folder.mkdir(parents=True, exist_ok=True)
        http = {"listen": f"127.0.0.1:{free_port()}"} | sections.get("http", {})
        self.url = f"http://{http['listen']}"
        sections = {"store": {"path": folder / "state.db"}} | sections | {"http": http}
        self.config = write_settings(folder / "site.toml", sections)
        arguments = ["run", "--config", str(self.config), "--log-level", "debug"]
        super().__init__(arguments, folder / "site.run.log")

    def get(self, path):
        return httpx.get(self.url + path, trust_env=False, timeout=30)

    def wait_ready(self):
        def ready():
            assert self.running, self.log
            try:
                return self.get("/readyz").status_code == 200
            except httpx.TransportError:
                return False

        wait_until(ready, "the daemon to be ready", timeout_s=60)
        return self

    def metric(self, name, **labels):
        """The sum of the samples with this name and these labels."""
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = [s for family in families for s in family.samples if s.name == name]
        assert samples, f"no metric {name}"
        return sum(s.value for s in samples if labels.items() <= s.labels.items())
