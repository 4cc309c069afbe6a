import hashlib
import json
import os
import re
import subprocess
from urllib.parse import quote

import pytest
from browser import URL, sign_in
from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>'\"&amp; +%41?#é"


def tapewell(*arguments):
    return json.loads(subprocess.run(["tapewell", "--json", *arguments], check=True, capture_output=True).stdout)


def put(key):
    signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    user = f"{os.environ['AWS_ACCESS_KEY_ID']}:{os.environ['AWS_SECRET_ACCESS_KEY']}"
    target = f"{os.environ['AWS_ENDPOINT_URL']}/footage/{quote(key)}"
    subprocess.run(["curl", "-sSf", *signing, "--user", user, "-X", "PUT", "-d", "text", target], check=True)


def follow(page, *names):
    for name in names:
        page.get_by_role("link", name=name, exact=True).first.click()


def tab_to(page, text):
    for _ in range(80):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == text:
            return
    pytest.fail(f"the Tab key never reached {text}")


def test_a_wrong_secret_is_refused(visitor):
    sign_in(visitor, secret_key="wrong")
    expect(visitor.get_by_role("alert")).to_contain_text("signature")
    expect(visitor.locator("h1")).to_have_text("Sign in")


def test_the_secret_is_neither_sent_nor_kept_and_signing_out_forgets_the_rest(visitor):
    requests = []
    visitor.on("request", lambda request: requests.append([request.url, request.headers, request.post_data]))
    sign_in(visitor)
    expect(visitor.locator("h1")).to_have_text("Overview")
    visitor.reload()
    expect(visitor.locator("h1")).to_have_text("Overview")
    kept = visitor.evaluate("JSON.stringify([sessionStorage, localStorage])")
    assert os.environ["TAPEWELL_SECRET_KEY"] not in json.dumps([requests, kept])
    assert visitor.context.cookies() == []

    visitor.get_by_role("button", name="Sign out").click()
    visitor.reload()
    expect(visitor.locator("h1")).to_have_text("Sign in")


def test_a_forged_request_from_a_signed_in_browser_does_nothing(page):
    jobs = len(tapewell("jobs"))
    assert page.evaluate("fetch('/api/v1/flush', {method: 'POST', credentials: 'include'}).then(r => r.status)") == 403
    assert len(tapewell("jobs")) == jobs


def test_the_content_security_policy_stops_markup_and_inline_styles(page):
    assert page.evaluate("() => { try { document.body.innerHTML = '<b>'; } catch { return true; } }")
    page.evaluate("document.body.setAttribute('style', 'display: none')")
    expect(page.locator("h1")).to_be_visible()
    page.faults.clear()


def test_the_signing_hash_is_right_around_block_boundaries(page):
    texts = ["é" * 40, *("x" * length for length in [0, 55, 56, 63, 64, 65, 1000])]
    script = (
        "async texts => { const m = await import('/console/sha256.js'); return texts.map(t => m.hex(m.sha256(t))) }"
    )
    assert page.evaluate(script, texts) == [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def test_the_overview_leads_with_what_is_not_on_tape_until_a_flush(page):
    put("new")
    expect(page.locator("main h2").first).to_contain_text("Not on tape yet")
    tab_to(page, "Flush to tape now")
    page.keyboard.press("Enter")
    expect(page.locator("main h2").first).to_have_text("Every object is on tape")
    expect(page.get_by_role("button", name="Flush to tape now")).to_be_focused()
    follow(page, "Audit")
    expect(page.locator("tbody tr").first).to_contain_text("POST /flush")


def test_keys_stay_text_on_every_page_that_shows_them(page):
    put(f"{MARKUP}/{MARKUP}\n")
    tapewell("flush")
    follow(page, "Buckets", "footage", f"{MARKUP}/", MARKUP + r"\u{a}")
    expect(page.locator("h1")).to_have_text(MARKUP + r"\u{a}")
    page.get_by_role("button", name="Restore…").click()
    expect(page.get_by_role("dialog")).to_contain_text(MARKUP)
    page.get_by_role("button", name="Restore", exact=True).click()
    page.locator("a.barcode").first.click()
    for section in [None, "Queues", "Audit"]:
        if section:
            follow(page, section)
            expect(page.locator("h1")).to_contain_text(section)
        expect(page.locator("main")).to_contain_text("<img src=x onerror=alert(1)>")
        expect(page.locator("main img")).to_have_count(0)


def test_an_archived_object_is_found_and_restored_by_keyboard(page):
    steps = [("Buckets", "footage"), ("footage", "masters/"), ("masters/", "reel-1.mov"), ("reel-1.mov", "Tape only")]
    for link, then_shown in steps:
        tab_to(page, link)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text(then_shown)
    expect(page.locator("h1")).to_have_text("reel-1.mov")
    expect(page.locator("h1")).to_be_focused()
    barcode = tapewell("object", "s3://footage/masters/reel-1.mov")["copies"][0]["segments"][0]["barcode"]
    expect(page.locator("tbody")).to_contain_text(barcode)
    tab_to(page, "Restore…")
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("main")).to_contain_text("It can be read until")


def test_the_library_draws_every_drive_and_slot(page):
    library = tapewell("status")["libraries"][0]
    follow(page, "Library")
    expect(page.locator("h1")).to_have_text("Library")
    expect(page.locator(".drive")).to_have_count(len(library["drives"]))
    expect(page.locator(".slot")).to_have_count(library["slots"])


def test_the_theme_follows_the_system_until_one_is_chosen(page):
    def is_dark():
        return int(re.search(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor"))[0]) < 128

    assert not is_dark()
    page.emulate_media(color_scheme="dark")
    assert is_dark()
    page.get_by_role("button", name="Light").click()
    assert not is_dark()


def test_a_page_that_cannot_be_refreshed_says_so(page):
    page.route(f"{URL}/api/**", lambda route: route.abort())
    expect(page.get_by_role("alert")).to_contain_text("out of date")
    page.unroute(f"{URL}/api/**")
    expect(page.get_by_role("alert")).to_have_count(0)


@pytest.mark.parametrize("admin", [True, False])
def test_a_new_key_signs_in_only_with_admin_rights_and_until_revoked(page, chromium, admin):
    follow(page, "Keys")
    page.get_by_role("button", name="Create a key…").click()
    page.get_by_label("User").fill("ann")
    page.get_by_role("checkbox").set_checked(admin)
    page.get_by_role("button", name="Create", exact=True).click()
    expect(page.locator("dialog code")).to_have_count(2)
    access_key, secret_key = page.locator("dialog code").all_text_contents()
    page.get_by_role("button", name="I have copied it").click()
    assert secret_key not in json.dumps(tapewell("audit"))

    with chromium.new_page() as other:
        sign_in(other, access_key, secret_key)
        expect(other.locator("main")).to_contain_text("Overview" if admin else "no admin rights")
        page.get_by_role("row", name=access_key).get_by_role("button").click()
        page.get_by_role("button", name="Revoke", exact=True).click()
        expect(page.get_by_role("row", name=access_key)).to_contain_text("Revoked")
        expect(other.locator("h1")).to_have_text("Sign in")


def submit(page, opener, action, **fields):
    page.get_by_role("button", name=opener).first.click()
    for name, value in fields.items():
        page.locator(f"dialog [name={name}]").fill(value)
    page.get_by_role("dialog").get_by_role("button", name=action, exact=True).click()


def test_a_policy_is_added_changed_and_removed(page):
    follow(page, "Policies")
    submit(page, "Add a policy…", "Save", bucket="absent", copies="2")
    expect(page.get_by_role("alert")).to_contain_text('no bucket "absent"')
    page.keyboard.press("Escape")
    submit(page, "Add a policy…", "Save", bucket="microscopy", prefix=MARKUP, copies="2", stub_size_bytes="16")
    expect(page.locator("tbody")).to_contain_text(MARKUP)
    submit(page, "Edit…", "Save", copies="", migrate_after_seconds="90")
    expect(page.locator("tbody")).to_contain_text("1 min 30 s")
    rule = tapewell("policy", "show", f"s3://microscopy/{MARKUP}")["rule"]
    assert rule == {"migrate_after_seconds": 90, "stub_size_bytes": 16384}
    submit(page, "Remove…", "Remove")
    expect(page.locator("main")).to_contain_text("There is none")


def test_a_cartridge_is_verified_ejected_taken_in_and_repacked(page):
    barcode = tapewell("object", "s3://footage/2029/day-1.mov")["copies"][0]["segments"][0]["barcode"]
    page.goto(f"{URL}/#/cartridge?barcode={barcode}")
    expect(page.locator("main")).to_contain_text("Never")
    submit(page, "Verify…", "Verify")
    expect(page.locator("main")).not_to_contain_text("Never")

    submit(page, "Eject…", "Eject", location=MARKUP)
    expect(page.locator("main")).to_contain_text(MARKUP)
    follow(page, "Library")
    submit(page, "Take in the mail slots…", "Take in")
    expect(page.get_by_role("row", name=barcode)).to_contain_text("lib, slot")

    follow(page, barcode)
    submit(page, "Repack…", "Repack")
    expect(page.locator("main")).to_contain_text("Emptied")
    follow(page, "Queues")
    expect(page.get_by_role("row", name=f"Repack {barcode}")).to_contain_text("Done")
