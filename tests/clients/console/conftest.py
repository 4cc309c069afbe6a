import pytest
from browser import URL, launch, sign_in
from playwright.sync_api import expect, sync_playwright

PATIENCE_MILLISECONDS = 120_000
expect.set_options(timeout=PATIENCE_MILLISECONDS)


@pytest.fixture(scope="session")
def chromium():
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def visitor(chromium):
    """A page on which any script error, policy violation or request to elsewhere fails the test."""
    page = chromium.new_page()
    page.set_default_timeout(PATIENCE_MILLISECONDS)
    page.faults = faults = []
    page.on("pageerror", faults.append)
    page.on("console", lambda note: "Failed to load resource" in note.text or faults.append(note.text))
    page.on("request", lambda request: request.url.startswith(URL) or faults.append(request.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def page(visitor):
    sign_in(visitor)
    expect(visitor.locator("h1")).to_have_text("Overview")
    return visitor
