import numpy as np
import pytest

import coldloop
from tests.support import assert_same_columns, job_of, wait_until
from tests.wide_models import wide_loop

DRAWN = "[...document.querySelectorAll('figure:has(svg)')].map((f) => f.firstChild.textContent)"


@pytest.fixture(scope="module")
def widest(compiled, made_once):
    def run(folder):
        scenario, law = wide_loop(folder, 1024, ticks=10)
        coldloop.run(scenario, controller=law, mode="offline", out=folder / "run")

    return coldloop.load(made_once("widest", run) / "run")


def choose(browser, title):
    browser.driver.find_element("css selector", "#chooser [type=search]").send_keys(title)
    browser.driver.find_element("xpath", f"//*[@id='chooser']//label[.='{title}']").click()
    wait_until(lambda: title in browser.evaluate(DRAWN))


def test_at_every_limit_each_signal_is_its_own_over_the_wire_too(widest, cli, tmp_path):
    scenario, law = wide_loop(tmp_path, 1024, ticks=10)
    overrides = {"link.transport": "udp"}
    run = coldloop.run(scenario, controller=law, mode="lockstep", out=tmp_path / "run", overrides=overrides)
    assert_same_columns(run, widest)
    assert run.summary["status"] == "passed"
    assert "a datagram holds 1208" in run.summary["notes"][0]
    demands = np.array([5 * (run[f"Y{i}_ref"] - run[f"Y{i}_word"]) for i in range(1024)])
    assert [run.summary["saturation"][f"u{i}"] for i in range(1024)] == (demands > 4).sum(axis=1).tolist()
    assert run["Y1023_word"] - run["z4095"] == pytest.approx(0.01 * run["fault_f1023"])
    assert "SAME" in cli("replay", "run", "--model", law, "--controller", law)


@pytest.mark.parametrize("key", ["plant.sensors", "plant.actuators", "plant.outputs", "faults", "stimulus"])
def test_past_each_limit_one_sentence_refuses(tmp_path, key):
    most = 4096 if key == "plant.outputs" else 1024
    with pytest.raises(coldloop.InputError) as refusal:
        job_of(wide_loop(tmp_path, 1)[0] | {key: {f"s{i}": {} for i in range(most + 1)}})
    what = key.removeprefix("plant.").replace("stimulus", "stimuli")
    assert str(refusal.value) == f"--set {key}: has {most + 1:,} {what}, over the limit of {most:,}, so remove some."


def test_the_report_draws_only_the_chosen_signals(widest, browser, cli, tmp_path):
    assert browser.open((widest.folder / "report.html").as_uri()).charts() == 15
    choose(browser, "z4095")
    assert len(browser.evaluate(DRAWN)) == 16
    browser.driver.find_element("css selector", "#chooser button").click()
    assert (browser.evaluate(DRAWN), browser.problems()) == ([], [])


def test_a_report_can_be_made_for_some_signals(default_run, browser, cli, tmp_path):
    cli("report", default_run.folder, "--signal", "Catalyst_temp_c", "--out", "one.html")
    assert browser.open((tmp_path / "one.html").as_uri()).charts() == 1
    assert "Did you mean 'afr'" in cli("report", default_run.folder, "--signal", "afrr", "--out", "no.html", status=2)


def test_the_live_page_fetches_and_draws_only_the_chosen_signals(compiled, browser, tmp_path):
    scenario, law = wide_loop(tmp_path, 130, ticks=6000)
    scenario["stimulus"] = {"arm": {"to": "ecu", "steps": [[0, False]]}}
    with coldloop.start(scenario, controller=law, out=tmp_path / "run", page=True) as run:
        run.wait(0.5)
        assert browser.open((tmp_path / "run/live.url").read_text()).charts() == 13
        choose(browser, "z519")
        wait_until(lambda: browser.evaluate("columns.z519?.[0]") == 0)
        assert browser.evaluate("Object.keys(columns).length") < 30
        browser.driver.find_element("css selector", "#tuning summary").click()
        browser.driver.find_element("id", "find-knob").send_keys("arm")
        browser.driver.find_element("id", "knob-arm").send_keys("\ue00317\n")
        run.wait_until(lambda now: now["arm"] == 17, timeout_s=60)
        coldloop.tune(tmp_path / "run", {"arm": "auto"})
        run.wait_until(lambda now: now["arm"] == 0, timeout_s=60)
        assert browser.problems() == []
