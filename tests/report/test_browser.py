import shutil

import pytest
from synthetic_estate import survey

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = "</title><script>console.error('ran')</script><img src=missing.png>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")


def test_the_page_stands_alone_and_shows_text_as_text(fit, grid, stands, areas, tmp_path):
    from playwright.sync_api import sync_playwright

    path, maps = tmp_path / "report.html", fit.predict(grid, support=True)
    texts = {"title": HOSTILE, "inputs": {HOSTILE: HOSTILE}, "warnings": [HOSTILE]}
    fit.report(path, maps, areas, survey(9, seed=5), **texts, progress=False)
    requests, errors = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())

        assert page.locator("#areas tbody th").all_inner_texts() == [
            *stands["<b>stand"],
            "All areas",
        ]
        assert page.locator("#areas thead th").first.inner_text() == "<b>stand"
        assert page.title() == HOSTILE
        assert page.inner_text("body").count(HOSTILE) == 5
        assert page.locator("script").count() == 0
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
        for media, width in [("screen", 1400), ("screen", 340), ("print", 670)]:  # A4, less margins
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []
