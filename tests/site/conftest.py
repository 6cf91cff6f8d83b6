import runpy
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    launch = runpy.run_path(str(Path(__file__).parents[2] / "book/_site/print_book.py"))["launch"]
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def page(browser):
    """A page that whose requests for outside addresses are stopped, and fail the test."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    outside = []

    def is_outside(url):
        return not url.startswith(("file:", "data:", "blob:", "http://127.0.0.1:"))

    context.route(is_outside, lambda route: (outside.append(route.request.url), route.abort()))
    yield context.new_page()
    context.close()
    assert not outside
