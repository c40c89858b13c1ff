"""The report and the viewer in headless Chromium, which is allowed no outside request."""

import json
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest
from brief import BRIEF, HOSTILE
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    faults = []

    def only_local(route):
        if route.request.url.startswith(("file:", "http://127.0.0.1:")):
            return route.continue_()
        faults.append(route.request.url)
        return route.abort()

    with sync_playwright() as playwright:
        no_names = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=[no_names]).new_page()
        page.route("**/*", only_local)
        page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.on("pageerror", faults.append)
        yield page
        assert page.evaluate("window.owned") is None
    assert faults == []


@contextmanager
def viewing(path, page):
    command = [sys.executable, "-m", "gridbazaar", "view", path, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
            page.goto(url)
            yield url
            page.goto("about:blank")
        finally:
            server.terminate()


@pytest.mark.parametrize("name", BRIEF)
def test_each_markets_report_draws_its_figures(page, brief_runs, name):
    run = brief_runs(name)
    page.goto(run.report().as_uri())
    for figure in run.figures():
        expect(page.locator(f"#{figure} .xtitle")).to_be_visible()
    assert {"feeder", "price_parts", "power", "messages"} <= run.figures().keys()


def test_the_slider_recolours_the_feeder_and_names_stay_text(page, hostile_run):
    page.goto(hostile_run.report(round_=5).as_uri())
    expect(page.locator("#rooms .legendtext")).to_have_text(HOSTILE)
    page.locator("#feeder .slider-rail-touch-rect").click(position={"x": 3, "y": 5}, force=True)
    dearest = hostile_run.table("prices", where={"round": 0}).price_per_mwh.max()
    page.wait_for_function(f"Math.abs(Math.max(...feeder.data[4].marker.color) - {dearest}) < 0.01")


def test_the_viewer_follows_a_run_and_shows_any_agent_bus_and_round(page, hostile_run, tmp_path):
    path = shutil.copytree(hostile_run.path, tmp_path / "run")
    going = hostile_run.manifest | {"status": "running", "rounds_done": 2, "name": HOSTILE[0]}
    (path / "manifest.json").write_text(json.dumps(going))
    with viewing(path, page) as url:
        expect(page.locator("h1")).to_have_text(HOSTILE[0])
        expect(page.locator("#status")).to_contain_text("Running: 2 of 6")
        expect(page.locator("#body h2").first).to_contain_text("over the run")
        (path / "next").write_text(json.dumps(hostile_run.manifest))
        (path / "next").replace(path / "manifest.json")
        expect(page.locator("#status")).to_contain_text(re.compile("^6 rounds"))
        page.locator("#agent").click()
        page.get_by_placeholder("Search").fill("<img")
        page.get_by_role("option", name="<img").click()
        page.locator("#round input[type=number]").last.fill("5")
        page.keyboard.press("Tab")
        expect(page.locator("#body h2").last).to_contain_text(f"{HOSTILE[2]} in round 5")
        expect(page.locator("#body pre")).to_contain_text(re.compile("Bids.*Messages", re.DOTALL))
        page.locator(".tab", has_text="Bus").click()
        expect(page.locator("#body pre")).to_contain_text("per MWh in round 5")
        page.locator(".tab", has_text="Round").click()
        expect(page.locator("#body .xtitle").last).to_have_text("Kind of agent")
        assert page.evaluate("window.owned") is None
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="400"):
            direct.open(urllib.request.Request(url, headers={"Host": "elsewhere.invalid"}))
