import csv
import json
import re
from pathlib import Path

import numpy as np
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from agent.report.builder import Report
from agent.worklist.entries import Entry, Group, Worklist
from connectors.secrets import Secret
from pipeline.spec import AssetSpec, TagSpec
from tests.support.page import StagedAgent
from tests.support.results import START, finding, spoil, steady

MARKUP = '</script><img src=x onerror="document.title=1"><a href="/x">a&amp;b</a> %{y} #/?'
EDGES = """(labels) => labels.map((label) => label.getBoundingClientRect())
    .flatMap(({left, right}) => [left, right])"""


def biased(tag):
    results = steady(100, 3)
    spoil(results, slice(50, None), 2, 8)
    results.findings.append(finding([tag], START + 50))
    return results


def staged(asset="boiler", tag="steam", **settings):
    agent = StagedAgent({asset: ["water", "spray", tag]}, **settings)
    agent.publish(asset, biased(tag))
    return agent


async def test_names_and_messages_stay_text_in_every_view(tab):
    agent = staged(MARKUP, MARKUP)
    agent.source_trouble = MARKUP
    planted = tab.locator("main img, main script, main a[href='/x'], #plot a")
    async with agent.serving() as url:
        await tab.goto(url)
        await expect(tab.locator("[data-key='source dcs']")).to_contain_text(MARKUP)
        await expect(planted).to_have_count(0)
        await tab.locator("#sensors a").first.click()
        await expect(tab.locator("#view h1")).to_have_text(MARKUP)
        await expect(tab.locator("#plot")).to_contain_text(MARKUP[:45])  # a long title is cut
        await expect(planted).to_have_count(0)
        await tab.locator("#trail a").nth(1).click()
        await expect(tab.locator("#sensors tbody tr")).to_have_count(3)
        await expect(planted).to_have_count(0)


async def test_search_and_shelve_on_a_tablet(tab):
    agent = staged()
    await tab.set_viewport_size({"width": 768, "height": 1024})
    async with agent.serving() as url:
        await tab.goto(url)
        await tab.get_by_role("searchbox").press_sequentially("spr")
        await expect(tab.locator("#sensors .name")).to_have_text(["spray"])
        await tab.get_by_role("button", name="Shelve").click()
        await tab.get_by_label("For").select_option("8 hours")
        await tab.get_by_label("Reason").fill("work order 12")
        await tab.get_by_label("Reason").press("Enter")
        await expect(tab.locator("#alarms")).to_contain_text("Shelved for 8 h more")
        await expect(tab.get_by_role("searchbox")).to_have_value("spr")
        assert await tab.evaluate("document.documentElement.scrollWidth") <= 768
    assert agent.alarms.alarms()[0].comment == "work order 12"


async def test_a_plot_holds_its_zoom_and_its_place_when_the_window_changes(tab):
    agent = staged()
    plot = tab.locator("#plot")
    async with agent.serving() as url:
        await tab.goto(url + "#asset=boiler&tag=steam")
        await expect(plot).to_contain_text("Raw")
        box = await plot.bounding_box()
        await tab.mouse.move(box["x"] + 300, box["y"] + 150)
        await tab.mouse.down()
        await tab.mouse.move(box["x"] + 500, box["y"] + 150, steps=3)
        await tab.mouse.up()
        await expect(plot).to_contain_class("zoomed")
        await tab.set_viewport_size({"width": 1100, "height": 900})
        agent.publish("boiler", steady(100, 3, start=START + 100))
        await expect(tab.locator(".heading")).to_contain_text("Good")
        await expect(plot).not_to_contain_text("00:03:00")
        assert (await plot.bounding_box())["height"] == box["height"]
        await tab.mouse.dblclick(box["x"] + 300, box["y"] + 150)
        await expect(plot).to_contain_text("00:03:00")


async def test_a_stalled_or_lost_agent_is_plain_to_see_until_it_returns(tab):
    agent = staged()
    banner = tab.get_by_role("alert")
    async with agent.serving() as url:
        await tab.goto(url)
        await expect(tab.locator("#pulse")).to_contain_text("Live")
        agent.turning = False
        await expect(banner).to_contain_text("stopped validating")
    await expect(banner).to_contain_text("does not answer")
    agent.turning = True
    async with agent.serving():
        await expect(banner).to_be_hidden()


async def test_the_token_is_asked_for(tab, monkeypatch):
    monkeypatch.setenv("PAGE_TOKEN", "a-token-for-this-test")
    async with staged(token=Secret(env="PAGE_TOKEN")).serving() as url:
        await tab.goto(url)
        await tab.get_by_label("Token").fill("a guess")
        await tab.keyboard.press("Enter")
        await expect(tab.get_by_text("That is not the token")).to_be_visible()
        await tab.get_by_label("Token").fill("a-token-for-this-test")
        await tab.keyboard.press("Enter")
        await expect(tab.locator("#sensors")).to_contain_text("steam")


async def test_a_page_from_another_origin_gets_nothing(tab):
    async def blank(request):
        return web.Response(text="<p>", content_type="text/html")

    other = web.Application()
    other.router.add_get("/", blank)
    agent = staged()
    command = {"command": "acknowledge", "asset": "boiler", "id": agent.alarms.alarms()[0].id}
    attempts = """([url, body]) => Promise.allSettled([
        fetch(url + "api/overview"),
        fetch(url + "api/command", {method: "POST", body, mode: "no-cors"}),
        fetch(url + "api/command", {method: "POST", body,
            headers: {"Content-Type": "application/json"}}),
    ]).then((outcomes) => outcomes.map((outcome) => outcome.status))"""
    async with agent.serving() as url, TestServer(other) as site:
        await tab.goto(str(site.make_url("/")))
        assert await tab.evaluate(attempts, [url, json.dumps(command)]) == ["rejected"] * 3
    assert agent.alarms.alarms()[0].state == "unacknowledged"


async def test_the_report_draws_from_its_one_file_in_utc(tab, tmp_path):
    report = Report(tmp_path / "report.html", MARKUP)
    spec = AssetSpec(tags=dict.fromkeys(["water", "spray", MARKUP], TagSpec(unit=MARKUP)))
    report.asset("boiler", spec, lambda tag: ["water"]).add(biased(MARKUP))
    report.write()
    fetched = []
    tab.on("request", lambda request: fetched.append(request.url))
    await tab.goto((tmp_path / "report.html").as_uri())
    await tab.locator("#maintenance a").click()
    await expect(tab.locator("h1")).to_have_text(MARKUP)
    for text in (MARKUP, "Published estimate", "00:01:00"):
        await expect(tab.locator(".plot")).to_contain_text(text)
    await expect(tab.locator("main img, .plot a")).to_have_count(0)
    await tab.get_by_role("button", name="Show local time").click()
    await expect(tab.locator(".plot")).to_contain_text("09:01:00")
    await expect(tab.locator("#maintenance time")).to_have_text("2026-01-01 09:00:50")
    assert fetched == [(tmp_path / "report.html").as_uri()]


async def test_the_worklist_and_a_sensors_life_on_a_phone_in_local_time(tab):
    agent = staged()
    (alarm,) = agent.alarms.alarms()
    sizes = {"offset": 8.0, "offset_uncertainty": 1.0, "drift_per_day": 0.1, "tolerance": 5.0}
    entry = Entry(
        **{"asset": "boiler", "tag": "steam", "description": f"={MARKUP}", "unit": "t/h", **sizes},
        out_of_tolerance_on=None,
        fault="bias",
        action="recalibrate",
        reason=MARKUP,
        group=Group.DUE,
        urgency=(),
    )
    agent.worklists["boiler"] = Worklist(time=alarm.time, asset="boiler", entries=[entry])
    agent.assets["boiler"].recent.trail.offer(START + 86400 * np.arange(90), np.ones((90, 2, 3)))
    last = steady(1, 3, start=START + 100)._replace(checked=np.array([[False, True, True]]))
    agent.page.frame("boiler", 100, last, np.empty((1, 0)))
    told = []
    agent.command = lambda command: told.append(command) or "Done."
    await tab.set_viewport_size({"width": 375, "height": 700})
    async with agent.serving() as url:
        await tab.goto(url)
        await expect(tab.locator("#sensors tr:has(.alone) .name")).to_have_text(["water"])
        await tab.get_by_role("link", name="Worklist", exact=True).click()
        await expect(tab.locator("#due")).to_contain_text(f"={MARKUP}")
        async with tab.expect_download() as download:
            await tab.get_by_role("button", name="Download CSV").click()
        text = Path(await (await download.value).path()).read_text("utf-8-sig")
        assert next(csv.DictReader(text.splitlines()))["description"] == f"'={MARKUP}"

        await tab.locator("#zone").click()
        await tab.locator("#due").get_by_role("link", name="steam").click()
        await expect(tab.locator("#life")).to_contain_text("Tolerance")
        await expect(tab.locator("#plot")).to_contain_text(re.compile("09:01.*water"))
        for plot in ("#plot", "#life"):
            edges = await tab.locator(f"{plot} .xtick").evaluate_all(EDGES)
            assert len(edges) >= 4 and edges == sorted(edges)
        assert await tab.evaluate("document.documentElement.scrollWidth") <= 375
        await expect(tab.locator("main img, main a[href='/x']")).to_have_count(0)

        await tab.locator("#alarms").get_by_role("button", name="Recalibrated").click()
        await tab.get_by_label("Error found").fill("-7.5")
        await tab.get_by_label("Name").fill("ana")
        await tab.get_by_role("button", name="Record").click()
        await expect(tab.get_by_role("status")).to_have_text("Done.")
        await tab.get_by_role("link", name="History").click()
        await tab.get_by_role("link", name="Bias").click()
        await expect(tab.locator("#view")).to_contain_text("began about 2026-01-01 09:00:50 UTC+9")
    (command,) = told
    assert (command.id, command.error, command.by) == (alarm.id, -7.5, "ana, page, 127.0.0.1")
