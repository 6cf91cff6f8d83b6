"""The built site, in Chromium, with no kernel and no network."""

import functools
import http.server
import json
import threading
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import expect

pytestmark = pytest.mark.site
ROOT = Path(__file__).parents[2]
SITE = ROOT / "_build" / "html"
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
PAGES = [TOC["root"], *(entry["file"] for part in TOC["parts"] for entry in part["chapters"])]


def visit(page, name):
    page.goto((SITE / f"{name}.html").as_uri())
    page.evaluate("window.MathJax?.startup?.promise")


def loaded(image):
    return image.evaluate("async (image) => { await image.decode(); return image.naturalWidth }")


@pytest.fixture(scope="module")
def address():
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_every_notebook_is_in_the_contents():
    notebooks = [p for p in (ROOT / "book").rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts]
    assert {p.relative_to(ROOT).with_suffix("").as_posix() for p in notebooks} <= set(PAGES)


@pytest.mark.parametrize("name", PAGES)
def test_page_on_a_phone_shows_its_math_and_every_control_works(page, name):
    failed = []
    page.on("requestfailed", lambda request: failed.append(request.url))
    page.set_viewport_size({"width": 375, "height": 720})
    visit(page, name)
    assert (
        page.locator("article .math").count() == page.locator("article .math mjx-container").count()
    )
    assert page.locator("mjx-merror").count() == 0
    assert "$" not in "".join(page.locator("article p").all_text_contents())
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    for image in page.locator("article img:visible").all():
        assert image.get_attribute("alt") and loaded(image)
    for explorer in page.locator("figure.qlib-explorer:visible").all():
        image = explorer.locator("img")
        for control in explorer.locator("input, select").all():
            assert control.get_attribute("aria-label")
            start, shown = control.input_value(), []
            for key in ("Home", "End"):
                control.press(key)
                if image.is_visible():
                    assert loaded(image)
                    shown.append(image.get_attribute("src"))
                else:
                    expect(explorer.locator(".qlib-note")).to_contain_text("no steady state")
                    shown.append(None)
            assert shown[0] != shown[1], control.get_attribute("aria-label")
            slider = control.get_attribute("type") == "range"
            (control.fill if slider else control.select_option)(start)
    assert not failed


def test_explorers_on_one_page_share_nothing(page):
    visit(page, "book/compensation")
    first, second = page.locator("figure.qlib-explorer").all()[:2]
    before = [explorer.locator("img").get_attribute("src") for explorer in (first, second)]
    first.locator("input").first.press("ArrowLeft")
    assert first.locator("img").get_attribute("src") != before[0]
    expect(first.locator("output").first).to_have_text("0.8")
    assert second.locator("img").get_attribute("src") == before[1]


def test_dark_mode_has_light_text_on_a_dark_ground(page):
    page.emulate_media(color_scheme="dark")
    visit(page, "book/welcome")
    brightness = """(element, property) => {
        for (; ; element = element.parentElement) {
            const [r, g, b, opacity] = getComputedStyle(element)[property].match(/[\\d.]+/g);
            if (opacity !== "0") return (+r + +g + +b) / 3;
        }
    }"""
    for selector in (".qlib-control span", ".qlib-note", "figcaption", ".qlib-table td"):
        element = page.locator(selector).first
        assert element.evaluate(brightness, "color") > 140, selector
        assert element.evaluate(brightness, "backgroundColor") < 70, selector


def test_search_finds_a_chapter(page):
    page.goto((SITE / "search.html").as_uri() + "?q=meromorphic")
    expect(page.locator("#search-results a[href*='uniformization']").first).to_be_visible()


def test_download_button_gives_the_notebook(page, address):
    page.goto(f"{address}/book/primer.html")
    page.locator(".dropdown-download-buttons button").first.click()
    with page.expect_download() as download:
        page.locator("a.btn-download-source-button").click()
    saved = json.loads(Path(download.value.path()).read_text(encoding="utf-8"))
    assert saved == json.loads((ROOT / "book" / "primer.ipynb").read_text(encoding="utf-8"))
