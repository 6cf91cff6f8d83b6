"""The built site, in Chromium, with no kernel and no network."""

import functools
import http.server
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
import yaml
from playwright.sync_api import expect
from pypdf import PdfReader

pytestmark = pytest.mark.site
ROOT = Path(__file__).parents[2]
SITE = ROOT / "_build" / "html"
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
PAGES = [TOC["root"], *(entry["file"] for part in TOC["parts"] for entry in part["chapters"])]


def visit(page, name):
    page.goto((SITE / f"{name}.html").as_uri())
    page.evaluate("window.MathJax?.startup?.promise")


def loaded(image):
    image.evaluate("image => image.loading = 'eager'")
    return image.evaluate("async (image) => { await image.decode(); return image.naturalWidth }")


@pytest.fixture(scope="module")
def address():
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_every_notebook_is_in_the_contents():
    notebooks = [*ROOT.glob("book/*.ipynb"), *ROOT.glob("book/appendices/*.ipynb")]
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
                if image.get_attribute("hidden") is None:
                    assert loaded(image)
                    shown.append(image.get_attribute("src"))
                else:
                    expect(explorer.locator(".qlib-note")).to_contain_text("no steady state")
                    shown.append(None)
            assert shown[0] != shown[1], control.get_attribute("aria-label")
            slider = control.get_attribute("type") == "range"
            (control.fill if slider else control.select_option)(start)
    assert not failed


@pytest.mark.parametrize("name", PAGES)
def test_page_loads_at_most_two_megabytes(page, name):
    asked = set()
    page.on("request", lambda request: asked.add(urlsplit(request.url).path))
    visit(page, name)
    page.evaluate("document.fonts.ready")
    assert sum(Path(url2pathname(path)).stat().st_size for path in asked) <= 2e6


def test_the_site_holds_no_part_of_an_assignments_solution():
    published = "".join(
        path.read_text(encoding="utf-8")
        for path in SITE.rglob("*")
        if path.suffix in (".ipynb", ".md", ".html", ".txt") and "_static" not in path.parts
    )
    assert "BEGIN SOLUTION" not in published and "BEGIN HIDDEN" not in published
    for master in (ROOT / "book" / "assignments").glob("*.ipynb"):
        cells = json.loads(master.read_text(encoding="utf-8"))["cells"]
        for secret in re.findall(
            r"### BEGIN.*?\n(.*?)### END", "".join("".join(c["source"]) for c in cells), re.S
        ):
            lines = [line.strip() for line in secret.splitlines() if len(line.strip()) > 45]
            assert not [line for line in lines if json.dumps(line)[1:-1] in published]


def test_launch_buttons_appear_only_with_a_repository_address(tmp_path):
    configured = yaml.safe_load((ROOT / "_config.yml").read_text(encoding="utf-8"))["repository"]
    has_address = bool(configured["url"] or os.environ.get("BOOK_REPOSITORY"))
    primer = (SITE / "book" / "primer.html").read_text(encoding="utf-8")
    assert ("mybinder.org" in primer) == ("colab.research" in primer) == has_address

    shutil.copytree(ROOT / "book" / "_site", tmp_path / "book" / "_site")
    config = yaml.safe_load((ROOT / "_config.yml").read_text(encoding="utf-8"))
    config["repository"]["url"] = "https://github.com/owner/name"
    (tmp_path / "_config.yml").write_text(yaml.safe_dump(config))
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: book/page\n")
    notebook = json.loads((ROOT / "book" / "welcome.ipynb").read_text(encoding="utf-8"))
    (tmp_path / "book" / "page.ipynb").write_text(
        json.dumps(notebook | {"cells": notebook["cells"][:1]})
    )
    command = [Path(sys.executable).with_name("jupyter-book"), "build", tmp_path]
    subprocess.run(command, check=True, env=os.environ | {"BOOK_REPOSITORY": ""})
    built = (tmp_path / "_build" / "html" / "book" / "page.html").read_text(encoding="utf-8")
    assert "colab.research.google.com/github/owner/name/blob/main/book/page.ipynb" in built
    assert "mybinder.org/v2/gh/owner/name/main" in built


def test_the_pdf_has_every_page_with_its_math_and_pictures():
    book = PdfReader(ROOT / "_build" / "book.pdf")
    assert len(book.outline) == len(PAGES) and "Contents" in book.pages[1].extract_text()
    start, end = (book.get_destination_page_number(item) for item in book.outline[2:4])
    chapter = book.pages[start:end]
    text = "".join(sheet.extract_text() for sheet in chapter)
    assert "compensation" in text and "\\alpha" not in text and "α" in text.replace("𝛼", "α")
    assert sum(len(sheet.images) for sheet in chapter) == 6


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
    visit(page, "book/primer")
    page.keyboard.press("Control+k")
    page.keyboard.type("meromorphic")
    page.keyboard.press("Enter")
    expect(page.locator("#search-results a[href*='uniformization']").first).to_be_visible()


def test_download_button_gives_the_notebook(page, address):
    page.goto(f"{address}/book/primer.html")
    page.locator(".dropdown-download-buttons button").first.click()
    with page.expect_download() as download:
        page.locator("a.btn-download-source-button").click()
    saved = json.loads(Path(download.value.path()).read_text(encoding="utf-8"))
    assert saved == json.loads((ROOT / "book" / "primer.ipynb").read_text(encoding="utf-8"))
