"""Opening a report in headless Chromium, offline, as a reader would."""

import os
import shutil
from contextlib import contextmanager

import pytest

PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
WIDTHS = (1280, 390)  # a desktop and a phone

# Each of these returns a list of faults.
IMAGES = """async () => (await Promise.all([...document.images].map(image => image.decode().then(
    () => [], () => [`an image does not decode: ${image.alt}`])))).flat()"""
# The elements are sought too, since a script need not do anything that shows.
SCRIPTS = """() => [...document.querySelectorAll('*')].filter(element =>
    element.matches('script, iframe, object, embed, [href^="javascript:" i]')
    || element.getAttributeNames().some(name => name.startsWith('on'))
).map(element => `a script could run in <${element.localName}>`)"""
OVERFLOW = """wide => [document.documentElement, ...document.querySelectorAll('body, body *')]
    .filter(element => element.scrollWidth > element.clientWidth + 1)
    .filter(element => wide || getComputedStyle(element).overflowX != 'auto')
    .map(element => `<${element.localName}> overflows at ${innerWidth} px: `
                    + element.innerText.slice(0, 60))"""


def find_chromium():
    """Return the browser's path. Without one, skip the test, or fail it if one is required."""
    for program in filter(None, map(shutil.which, PROGRAMS)):
        return program
    reason = f"no Chromium to open reports in: none of {', '.join(PROGRAMS)} is on PATH"
    if os.environ.get("SEQMC_TEST_BROWSER") == "required":
        pytest.fail(reason)
    pytest.skip(reason)


@contextmanager
def offline_page():
    program = find_chromium()
    from playwright.sync_api import sync_playwright

    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=program, args=flags) as browser,
    ):
        yield browser.new_context(offline=True).new_page()


def read_page(path):
    """Return the text that a reader sees, and what is wrong with the page."""
    address, requests, errors = path.resolve().as_uri(), [], []
    with offline_page() as page:
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(f"the console says: {message.text}"))
        page.on("pageerror", lambda error: errors.append(f"an error: {error}"))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        faults = page.evaluate(IMAGES) + page.evaluate(SCRIPTS)
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 800})
            # On a phone, a table may scroll inside its own box.
            faults += page.evaluate(OVERFLOW, width == max(WIDTHS))
        text = page.inner_text("body")
    outside = [url for url in requests if url != address and not url.startswith("data:")]
    return text, faults + errors + [f"a request for {url}" for url in outside]


def check_report(path, *texts):
    """Assert that a report is sound and shows the texts. It may skip, so call it last."""
    text, faults = read_page(path)
    assert not faults, "\n".join(faults)
    for expected in texts:
        assert expected in text, f"the page does not show {expected!r}"
