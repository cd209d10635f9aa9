"""Headless Chromium."""

import json
import os
import shutil
from urllib.parse import urlsplit

from selenium import webdriver

from tests.support import wait_until

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--hide-scrollbars"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def find_chromium():
    """Return the browser and its driver, or None."""
    found = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    return found if all(found) else None


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location, driver = find_chromium()
        for flag in (*_FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))

    def open(self, url, width=1366, height=900):
        self.driver.get("about:blank")
        self.problems()
        self.resize(width, height)
        self.driver.get(url)
        return self

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def evaluate(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def text(self):
        return self.evaluate("document.body.innerText")

    def charts(self):
        """Wait until every chart is drawn, check that nothing went wrong, and return how many there are."""
        undrawn = "document.querySelector('figure:not([hidden]) .chart:empty')"
        wait_until(lambda: self.evaluate(f"document.querySelector('.chart') && !{undrawn}"))
        assert self.problems() == []
        assert self.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return self.evaluate("document.querySelectorAll('.chart.js-plotly-plot').length")

    def problems(self):
        """Console errors, and requests to anywhere but this host, since the last call."""
        found = [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]
        for entry in self.driver.get_log("performance"):
            event = json.loads(entry["message"])["message"]
            if event["method"] == "Network.requestWillBeSent":
                url = urlsplit(event["params"]["request"]["url"])
                if url.scheme not in ("file", "data", "blob", "chrome") and url.hostname != "127.0.0.1":
                    found.append(url.geturl())
        return found

    def screenshot(self, path, whole=False):
        if whole:
            self.resize(self.evaluate("innerWidth"), self.evaluate("document.documentElement.scrollHeight"))
        self.driver.save_screenshot(str(path))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.driver.quit()
