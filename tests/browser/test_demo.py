import re

import pytest
from playwright.async_api import expect

from tests.support.demo import running_demo


@pytest.mark.timeout(900)  # the first start compiles
async def test_a_newcomer_breaks_a_meter_sees_why_and_acknowledges(tab, tmp_path):
    async with running_demo(tmp_path, "--no-tour") as demo:
        await tab.goto(re.search(r"http://\S+", await demo.line_with("Live page"))[0])
        await expect(tab.locator("#alarms")).to_contain_text("No alarm is standing")

        await tab.get_by_label("Sensor to break").select_option("crude_unit / f4")
        await tab.get_by_label("Fault").select_option("bias")
        await tab.get_by_role("button", name="Inject fault").click()
        alarm = tab.locator(".alarm", has_text="f4")
        await expect(alarm).to_contain_text("Not acknowledged")
        await expect(tab.locator("#sensors tbody tr").first).to_contain_text("f4")

        await alarm.get_by_role("link", name="f4").click()
        await expect(tab.locator(".heading")).to_contain_text("Substituted")
        for text in ("95 % band", "Published estimate", "Against its peers"):
            await expect(tab.locator("#plot")).to_contain_text(text)
        await alarm.get_by_role("button", name="Acknowledge").click()
        await expect(alarm).to_contain_text("· Acknowledged")
        assert "f4" in await demo.line_with("Acknowledged")  # it came through the broker

        await tab.get_by_role("button", name="Repair all").click()
        await expect(alarm).to_have_count(0)
        await tab.locator("#trail").get_by_role("link", name="crude_unit").click()
        for text in ("f1 = f2 + f3 + f4", "diesel_yield"):
            await expect(tab.locator("#plot")).to_contain_text(text)

        await tab.locator("#trail").get_by_role("link").first.click()
        await tab.get_by_role("link", name="boiler_house").first.click()
        await expect(tab.locator(".item", has_text="Global test")).to_contain_text("of freedom")
        duty = tab.locator(".item", has_text="economiser.duty")
        await expect(duty).to_contain_text(re.compile(r"\d ± \d+ kW"))
    await expect(tab.get_by_role("alert")).to_contain_text("does not answer")
