import json
import os
import shutil
import subprocess
import sys
import time

import jax
import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

import hhjax as hh
from tests.protocols import PROTOCOLS

SCN = PROTOCOLS["scn_silence"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def test_sliders_redraw_without_compiling(caplog):
    box = hh.explore(SCN, {"g_Ca": (64.5, 70), "C": (0, 10)})
    amplitude, onset, _, g_Ca, C, outcome, limit, picture, _ = box.children
    assert (g_Ca.description, g_Ca.value, amplitude.max) == ("g_Ca (nS)", 65, 5)
    assert "steady" in outcome.value
    assert "amplitude = 2.49148" in limit.value
    before = bytes(picture.value)
    with jax.log_compiles():
        amplitude.value = 2
        assert "spiking" in outcome.value
        onset.value, g_Ca.value = 1600, 65.1
    assert "Compiling" not in caplog.text
    assert bytes(picture.value) != before
    assert repr(hh.threshold(box.trial, "amplitude", (0, 5))) == limit.value
    C.value = 0
    assert "C must be positive" in outcome.value
    assert (limit.value, picture.layout.visibility) == ("", "hidden")


@pytest.mark.parametrize(
    ("sliders", "search", "cause"),
    [
        (["g_ca"], None, "Did you mean 'g_Ca'"),
        ({"g_Ca": (0, 1)}, None, "must hold"),
        ((), "C", "slider"),
    ],
)
def test_bad_input(sliders, search, cause):
    with pytest.raises(hh.InputError, match=cause):
        hh.explore(SCN, sliders, search=search)


@pytest.fixture
def lab(tmp_path):
    """The address of a JupyterLab on loopback that asks nothing of the network."""
    folders = {
        f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA", "RUNTIME")
    }
    options = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"),
        *("--LabApp.news_url=", "--LabApp.extension_manager=readonly"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | folders) as server:
        try:
            deadline = time.monotonic() + 120
            while not (
                found := [p for p in tmp_path.glob("RUNTIME/jpserver-*.json") if p.stat().st_size]
            ):
                assert server.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.2)
            yield json.loads(found[0].read_text())
        finally:
            server.terminate()


@pytest.mark.skipif(not (CHROMIUM or os.getenv("CI")), reason="chromium is not installed")
def test_a_slider_crosses_the_threshold_in_jupyterlab(lab, tmp_path):
    trial = "hh.Trial(hh.models.SCN(), hh.Pulse(2.4, 1680, 40), t1=4000)"
    code = f"import hhjax as hh\nhh.explore({trial})"
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel)
    nbformat.write(notebook, tmp_path / "explore.ipynb")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        page, patience = browser.new_page(viewport={"width": 1300, "height": 900}), 180_000
        page.set_default_timeout(patience)
        page.goto(f"{lab['url']}lab/tree/explore.ipynb?token={lab['token']}")
        session = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session"
        page.wait_for_function(f"{session}?.kernel?.status == 'idle'")
        page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")
        output = page.locator(".jp-OutputArea-output")
        expect(output).to_contain_text("Outcome: spiking", timeout=patience)
        expect(output).to_contain_text("amplitude = 2.49148")
        picture = output.locator("img").get_attribute("src")
        handle = output.locator(".noUi-handle").first.bounding_box()
        x, y = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 40, y, steps=4)
        page.mouse.up()
        expect(output).to_contain_text("Outcome: steady at -27.7495 mV", timeout=patience)
        expect(output.locator("img")).not_to_have_attribute("src", picture)
        page.screenshot(path=tmp_path / "explore.png")
        browser.close()
