"""A real browser that reaches no network."""

import re
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Open a file. A request to a network, an error or a script that sets `ran` is a fault."""
    pages, faults = [], []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    def open_file(path, phone=False):
        size = {"width": 390 if phone else 1000, "height": 700}
        pages.append(page := browser.new_page(viewport=size, is_mobile=phone, has_touch=phone))
        page.route(re.compile("^http"), refuse)
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(path.as_uri())
        return page

    yield open_file
    assert not faults
    for page in pages:
        assert page.evaluate("window.ran") is None
        page.close()
