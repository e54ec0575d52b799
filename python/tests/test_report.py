"""The report in headless Chromium, driven over its debugging pipe."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import driftfield
import pandas as pd
import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
DATA = Path(__file__).parents[2] / "examples/data"
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
HOSTILE = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
PROBE = """new Promise(loaded => document.readyState == 'complete' ? loaded() : addEventListener('load', loaded)).then(() => {
    const slider = document.getElementById('step');
    const shown = () => [...document.querySelectorAll('.frame')].filter(frame => frame.offsetWidth).map(frame => frame.alt);
    const before = shown();
    slider.value = slider.max;
    slider.dispatchEvent(new Event('input'));
    const picker = document.getElementById('station');
    picker.value = 1;
    picker.dispatchEvent(new Event('input'));
    const fans = [...document.querySelectorAll('.fan')].filter(fan => fan.offsetWidth).map(fan => fan.alt);
    const spill = document.documentElement.scrollWidth - document.documentElement.clientWidth;
    const broken = [...document.images].filter(image => !image.naturalWidth).length;
    const fetched = performance.getEntriesByType('resource').length;
    return {before, after: shown(), fans, spill, broken, fetched, title: document.title, text: document.body.innerText};
})"""


def evaluate(page, expression, profile, width):
    flags = [*FLAGS.split(), f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    line = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 >/dev/null 2>&1', "sh", BROWSER, *flags]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as browser:

        def ask(method, session=None, **params):
            message = {"id": 1, "method": method, "params": params} | ({"sessionId": session} if session else {})
            browser.stdin.write(json.dumps(message).encode() + b"\0")
            browser.stdin.flush()
            while True:
                reply = json.loads(b"".join(iter(lambda: browser.stdout.read(1) or b"\0", b"\0")))
                if "id" in reply:
                    return reply["result"]

        try:
            target = ask("Target.createTarget", url="about:blank")["targetId"]
            session = ask("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
            screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            ask("Emulation.setDeviceMetricsOverride", session, **screen)
            ask("Page.navigate", session, url=page.as_uri())
            return ask("Runtime.evaluate", session, expression=expression, awaitPromise=True, returnByValue=True)
        finally:
            browser.terminate()


@pytest.mark.skipif(BROWSER is None and "DRIFTFIELD_CI" not in os.environ, reason="Chromium is not installed")
@pytest.mark.filterwarnings("ignore::driftfield.DriftfieldWarning")
@pytest.mark.parametrize("width", [1280, 390])
def test_the_controls_work_and_a_station_name_runs_nothing(tmp_path, width):
    wind = pd.read_csv(DATA / "irish_wind_residuals.csv", nrows=40).rename(columns={"DUB": HOSTILE})
    stations = pd.read_csv(DATA / "irish_stations.csv").replace("DUB", HOSTILE)
    model = driftfield.fit(wind, stations, {"model.family": "continuum", "mean.terms": ["station"]})
    model.report(tmp_path / "report.html", steps=2)
    found = evaluate(tmp_path / "report.html", PROBE, tmp_path / "profile", width)["result"]["value"]
    assert (found["before"], found["after"]) == (["1961-02-09"], ["1961-02-11, forecast"])
    assert (found["broken"], found["fetched"], found["title"]) == (0, 0, "driftfield report")
    assert (found["fans"], found["spill"]) == (["VAL"], 0)
    assert HOSTILE in found["text"]
