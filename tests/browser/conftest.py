import pytest
from playwright.async_api import async_playwright, expect

from tests.support import program

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60_000  # ms

expect.set_options(timeout=PATIENCE)


@pytest.fixture
async def tab():
    """A tab in headless Chromium. A script error or a blocked resource fails the test."""
    errors = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page = await browser.new_page(
            viewport={"width": 1366, "height": 900}, timezone_id="Asia/Tokyo"
        )
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", errors.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and errors.append(line.text)
        )
        yield page
        await browser.close()
    assert not errors
