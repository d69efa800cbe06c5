"""An operator's whole way through the console, in Chromium."""

import re
import shutil

import numpy as np
import pytest
from matplotlib.image import imsave

import scanner
from scanner._console.server import serve_console
from tests.scanner.support import error_after_one_factor, true_field, write_settings

playwright = pytest.importorskip("playwright.sync_api", reason="Needs the package playwright")
expect = playwright.expect
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Needs chromium on PATH")

NAME = "<script>alert(1)</script><img src=x>"
PATIENCE_MS = 90_000


@pytest.fixture
def open_page(tmp_path):
    """Opens the console in a new window. No page may raise an error, or ask anything of another address."""
    write_settings(tmp_path, bench={"name": NAME})
    problems = []
    expect.set_options(timeout=PATIENCE_MS)
    with serve_console(tmp_path) as console, playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        own = (console.url.partition("#")[0], "data:")

        def open_it():
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.set_default_timeout(PATIENCE_MS)
            page.on("pageerror", problems.append)
            page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
            page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
            page.goto(console.url)
            return page

        yield open_it
        browser.close()
    assert not problems


def expect_probe_at(page, *place_mm):
    expect(page.locator("#readout b")).to_have_text([f"{value:.2f}" for value in place_mm])


def test_from_connecting_to_a_reconstruction(open_page, tmp_path):
    page = open_page()
    page.get_by_role("button", name=NAME).click()
    expect(page.locator("#bench-name")).to_have_text(NAME)
    expect(page.locator("#findings .ok")).to_have_count(2)
    page.locator("#peaks button").first.click()
    page.uncheck("#live")
    page.click("#home")
    expect_probe_at(page, 99, 99, 59)

    # A key that repeats fifty times, and is then let go, makes one step.
    page.click("#steps >> text=20")
    page.evaluate("""() => {
        const send = (kind, repeat) =>
            document.body.dispatchEvent(new KeyboardEvent(kind, { key: "ArrowLeft", repeat, bubbles: true }));
        for (let n = 0; n < 50; n++) send("keydown", n > 0);
        send("keyup", false);
    }""")
    expect_probe_at(page, 79, 99, 59)

    page.click("#to-area")
    expect(page.locator("#frequencies")).to_have_value(re.compile(r"\d [GM]Hz"))
    page.click("#corner-a")
    page.keyboard.press("ArrowDown")
    expect_probe_at(page, 79, 79, 59)
    page.click("#pad >> text=◀ x")
    expect_probe_at(page, 59, 79, 59)
    page.click("#corner-b")
    assert [page.input_value(f"[name={name}]") for name in ("x0", "x1", "y0", "y1")] == ["59", "79", "79", "99"]

    imsave(tmp_path / "photo.png", np.random.default_rng(0).random((60, 80)))
    page.set_input_files("#photo-file", tmp_path / "photo.png")
    expect(page.locator("#aligning")).to_be_visible()
    for number, (pixel, place_mm) in enumerate((((250, 120), (-24, 18)), ((490, 300), (24, -18))), 1):
        page.click("#bench-map", position=dict(zip("xy", pixel, strict=True)))
        for axis, value in zip("xy", place_mm, strict=True):
            page.get_by_label(f"{axis} of mark {number}").fill(str(value))
    page.click("#align-done")

    page.click("text=Receiver and reconstruction")
    values = {"x0": -24, "x1": 24, "y0": -24, "y1": 24, "step": 8, "heights": 10, "settle": "0 ms"}
    for name, value in {**values, "name": NAME, "frequencies": "2 GHz"}.items():
        page.fill(f"#job [name={name}]", str(value))
    page.check("#components [value=Ex]")
    expect(page.locator("#plan")).to_contain_text("98 points")
    page.click("#start")
    expect(page.locator("#prompt")).to_contain_text("along x")
    page.close()

    page = open_page()
    page.click("#prompt-done")
    expect(page.locator("#prompt")).to_contain_text("along y")
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    page.keyboard.press("Escape")
    expect(page.locator("#phase")).to_have_text("Stopped")
    expect(page.locator("#count")).to_have_text("49 of 98 points")
    page.click("#resume")
    page.click("#prompt-done")
    page.click("#to-results")
    expect(page.locator("#see-through")).to_be_visible()
    expect(page.locator("#far-title")).to_contain_text("dBi")
    x, y = (float(text) for text in page.locator("#sources tr:first-child td").all_inner_texts()[1:3])
    assert np.hypot(x - 4, y + 3) < 4
    page.click("#big-map")
    expect(page.locator("#point-title")).to_contain_text("(0, 0, 10) mm")
    page.select_option("#method", "tikhonov")
    page.click("#reconstruct")
    expect(page.locator("#save-result")).to_be_enabled()
    expect(page.locator("#status")).to_contain_text(NAME)
    assert page.locator("body script, body img[src=x]").count() == 0

    (path,) = (tmp_path / "scans").glob("*-x.h5")
    scan = scanner.open_scan(path)
    assert (scan.complete, scan.name) == (True, NAME)
    assert error_after_one_factor(scan.field, true_field(scan)) < 0.01  # so the probe was really turned

    # A photo that is turned by 90 degrees: its columns count along y, and its rows along x.
    for marks in (2, 4):
        points = [[0, 0, 5, 7], [10, 0, 5, 27], [0, 10, 25, 7], [10, 10, 25, 27]][:marks]
        script = "async (points) => (await import('./photo.js')).align(points).matrix"
        assert page.evaluate(script, points) == pytest.approx([0, 2, 2, 0, 5, 7])
