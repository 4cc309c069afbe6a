"""Usage: screenshots.py DIRECTORY"""

import sys

from browser import URL, launch, sign_in
from playwright.sync_api import sync_playwright

with sync_playwright() as playwright:
    page = launch(playwright).new_page(viewport={"width": 1360, "height": 900})
    sign_in(page)
    page.get_by_role("button", name="1 min").click()
    page.wait_for_selector("button[aria-pressed=true]:text('1 min')")
    page.wait_for_selector(".drive .badge:has-text('MB/s')")
    page.screenshot(path=f"{sys.argv[1]}/console.png", full_page=True, animations="disabled")

    page.emulate_media(color_scheme="dark")
    page.goto(f"{URL}/#/library")
    page.wait_for_selector("table")
    page.screenshot(path=f"{sys.argv[1]}/console-dark.png", animations="disabled")
