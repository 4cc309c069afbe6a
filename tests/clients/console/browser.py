"""Starts Chromium and signs in to the console at $CONSOLE_URL."""

import os
import shutil

from playwright.sync_api import Browser, Page, Playwright

URL = os.environ["CONSOLE_URL"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


def launch(playwright: Playwright) -> Browser:
    return playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[*QUIET, "--no-proxy-server"])


def sign_in(page: Page, access_key: str = "", secret_key: str = "") -> None:
    """By keyboard alone, with the root key unless another is given."""
    page.goto(URL)
    page.wait_for_selector("input[name=access]:focus")
    page.keyboard.type(access_key or os.environ["TAPEWELL_ACCESS_KEY"])
    page.keyboard.press("Tab")
    page.keyboard.type(secret_key or os.environ["TAPEWELL_SECRET_KEY"])
    page.keyboard.press("Enter")
