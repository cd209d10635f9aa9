import asyncio
import csv
import json
import socket
import threading
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest

import coldloop
from coldloop._monitor.live import serve_page
from coldloop._monitor.live_view import RECENT_TICKS, LiveView
from coldloop._monitor.page_address import PageAddress
from coldloop._results.reader import read_run
from tests.support import wait_until

NAME = "=1+1 <img src=x onerror=document.title='hacked'></script>"
CUT = "faults.cut={kind='outage', enabled=false}"


@pytest.fixture
def live(processes, tmp_path):
    """A long real-time run whose page was asked for on a busy port."""
    with socket.create_server(("127.0.0.1", 0)) as busy:
        options = ("--set", "run.duration_s=600", "--set", f"run.name={NAME}", "--set", CUT, "--out", "run")
        run = processes.start("run", *options, "--page-port", busy.getsockname()[1])
        processes.await_output(run, "0 of 30000 ticks")
    address = (tmp_path / "run/live.url").read_text().strip()
    assert f"Live page: {address}" in processes.output(run)
    return run, address


def stop(processes, run, after_tick):
    wait_until(lambda: len(coldloop.load(processes.folder / "run")["tick"]) > after_tick + 1)
    run.terminate()
    processes.finish(run, status=3)
    return coldloop.load(processes.folder / "run")


def test_a_browser_sees_the_plots_advance_and_changes_a_gain(processes, cli, live, browser, tmp_path):
    run, address = live
    wait_until(lambda: len(coldloop.load(tmp_path / "run")["tick"]) > 50)
    assert browser.open(address).charts() == 12
    times = browser.evaluate("document.querySelector('.chart').data[0].x")
    assert times[:51] == pytest.approx(np.arange(51) * 0.02)
    wait_until(lambda: browser.evaluate("document.querySelector('.chart').data[0].x.at(-1)") > times[-1] + 0.5)

    browser.driver.find_element("css selector", "#tuning summary").click()
    field = browser.driver.find_element("id", "knob-beta_air")
    field.clear()
    field.send_keys("0.125\n")
    tick = int(wait_until(lambda: browser.evaluate("document.getElementById('reply').textContent")).split()[-1][:-1])
    coldloop.tune(address, {"fault_cut": "on"})
    wait_until(lambda: "Active faults cut" in browser.text() and "no commands" in browser.text())
    last = coldloop.tune(address, {"fault_cut": "auto"})
    assert NAME in browser.text()
    assert browser.problems() == []

    recording = stop(processes, run, last)
    assert recording["beta_air"][tick - 1 : tick + 1].tolist() == [0.05, 0.125]
    assert "SAME" in cli("replay", "run")
    assert not (tmp_path / "run/live.url").exists()

    browser.open((tmp_path / "run/report.html").as_uri()).charts()
    assert browser.text().startswith(f"ABORTED {NAME}")
    assert "beta_air\t0.125" in browser.text()
    assert browser.evaluate("document.images.length") == 0
    cli("export", "run", "--to", "run.csv")
    with (tmp_path / "run.csv").open() as file:
        assert not any(cell.startswith(("=", "<")) for row in csv.reader(file) for cell in row)


def test_a_tab_that_shows_one_run_never_passes_it_off_as_the_next(browser, default_run, tmp_path):
    run = read_run(default_run.folder)
    rows, view = np.column_stack([run.data[column.name] for column in run.header.columns]), LiveView()

    def begin(name, started_unix_ns):
        brief, view.summary = run.header.brief.model_copy(update={"name": name}), None
        view.begin(run.header.model_copy(update={"brief": brief, "started_unix_ns": started_unix_ns}))
        view.add(rows[:10])

    async def shown(words):
        await asyncio.to_thread(wait_until, lambda: words in browser.text())
        return browser.text().splitlines()[0]

    async def three_runs_on_one_port():
        async with serve_page(PageAddress(port=0), view, None, tmp_path):
            address = (tmp_path / "live.url").read_text().strip()
            begin("first", 1)
            await asyncio.to_thread(browser.open, address)
            assert await shown("RUNNING") == "RUNNING first"
            begin("second", 2)  # The tab has missed the end of the first.
            view.summary = default_run.summary
            assert await shown("PASSED") == "PASSED second"
            begin("third", 3)
            await asyncio.to_thread(browser.driver.get, f"{address}-next")
            assert await shown("RUNNING") == "RUNNING third"

    asyncio.run(three_runs_on_one_port())


def test_a_change_needs_the_token_and_the_pages_own_origin(processes, live):
    run, address = live
    url = urlsplit(address)
    good = {"X-Coldloop-Token": url.fragment, "Origin": f"http://{url.netloc}"}

    def status(headers, body='{"values": {"beta_air": 0.3}}'):
        connection = HTTPConnection(url.hostname, url.port, timeout=60)
        connection.request("POST", "/api/change", body, {name: value for name, value in headers.items() if value})
        return connection.getresponse().status

    assert status(good | {"X-Coldloop-Token": None}) == status(good | {"X-Coldloop-Token": "é"}) == 403
    assert status(good | {"Origin": None}) == status(good | {"Origin": "http://other.invalid"}) == 403
    assert status(good | {"Host": "other.invalid", "Origin": "http://other.invalid"}) == 403
    assert status(good, "{") == status(good, '{"values": {"beta_air": NaN}}') == 400
    assert status(good, " " * 20_000) == 413
    tick = coldloop.tune(address, {"beta_fuel": 0.1})
    assert set(stop(processes, run, tick)["beta_air"]) == {0.05}


def test_changes_from_the_command_line_are_checked_taken_together_and_replayed(processes, cli, live):
    run, _ = live
    assert "speed_ref_rad_s_offset" in cli("tune", "run")
    assert "from 0 to 1" in cli("tune", "run", "adaptive=off", "beta_air=2", status=2)
    assert "Did you mean 'beta_air'" in cli("tune", "run", "beta_ari=0.1", status=2)
    wait_until(lambda: len(coldloop.load(processes.folder / "run")["tick"]) > 150)  # The estimates have converged.
    output = cli("tune", "run", "controller.adaptive=off", "speed_ref_rad_s_offset=5")
    tick = int(output.split()[-1][:-1])
    recording = stop(processes, run, tick + 50)
    assert (
        np.flatnonzero(recording["adaptive"] == 0)[0] == np.flatnonzero(recording["speed_ref_rad_s_offset"])[0] == tick
    )
    assert np.nanmax(recording["phi_hat_air"][tick:]) == np.nanmin(recording["phi_hat_air"][tick:])
    assert np.diff(recording["speed_ref_rad_s"])[tick - 1] == pytest.approx(5, abs=0.5)
    assert np.median(np.abs(recording["speed_rad_s"] - recording["speed_ref_rad_s"])[tick + 10 :]) < 2.5
    assert "SAME" in cli("replay", "run")
    assert "no run is going on" in cli("tune", "run", "adaptive=on", status=2)


def test_python_can_tune_its_own_run(compiled, tmp_path):
    runs, overrides = (
        [],
        {"run.duration_s": 600, "link.late": "abort", "faults.cut": {"kind": "outage", "enabled": False}},
    )
    overrides["link.late_limit_ticks"] = 100
    thread = threading.Thread(target=lambda: runs.append(coldloop.run(out=tmp_path, overrides=overrides, page=True)))
    thread.start()
    wait_until(lambda: (tmp_path / "recording.mcap").exists())
    tick = coldloop.tune(tmp_path, {"faults.cut": True})
    thread.join()
    assert np.flatnonzero(runs[0]["fault_cut"])[0] == tick


def test_a_page_opened_late_gets_the_whole_history_with_its_peaks_in_bounded_room(tmp_path):
    run = read_run(coldloop.run(mode="offline", out=tmp_path, overrides={"run.duration_s": 200}).folder)
    run.data["afr"][1234] = 99
    rows, view = np.column_stack([run.data[column.name] for column in run.header.columns]), LiveView()
    view.begin(run.header)
    for block in np.array_split(rows, 77):
        view.add(block)
    columns = json.loads(json.dumps(view.state(0)))["columns"]
    assert (columns["time_s"][0], columns["time_s"][-1], max(columns["afr"])) == (0, 199.98, 99)
    assert len(columns["afr"]) <= RECENT_TICKS + 1000
    assert view.state(9990)["columns"]["tick"] == list(range(9990, 10_000))
