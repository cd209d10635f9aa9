import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import coldloop

# It ends when its link is cut, so nothing here depends on how quick the host is.
overrides = {"run.duration_s": 100, "link.late": "abort", "link.late_limit_ticks": 100}
overrides["faults.cut"] = {"kind": "outage", "enabled": False}
with ThreadPoolExecutor() as pool:
    running = pool.submit(coldloop.run, "motor.toml", controller="law.py", out="live", overrides=overrides, page=True)
    while not Path("live/recording.mcap").exists() and not running.done():
        time.sleep(0.05)
    address = Path("live/live.url").read_text().strip()
    page = HTTPConnection(urlsplit(address).netloc, timeout=60)
    page.request("GET", "/")
    assert b"Tune" in page.getresponse().read()
    subprocess.run([sys.executable, "-m", "coldloop", "tune", address, "kp=0.2", "speed_ref_offset=5"], check=True)
    coldloop.tune("live", {"fault_cut": "on"})
run = running.result()
assert (run["kp"][-1], run["speed_ref_offset"][-1], run["fault_cut"][-1]) == (0.2, 5, 1)
assert run.summary["status"] == "aborted"
assert run.summary["timing"]["jitter_us"]["samples"] > 0
