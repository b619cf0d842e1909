"""The web page in chromium. The engine is fake, so the tests write the output folder themselves."""

import json
import random
import re
import shutil
import signal
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from support.browser import OTHER_NAME, Browser
from support.cluster import PATIENCE, eventually, run_sla2
from support.fake_jobs import HOLD, FakeJob, fail, progress
from support.ports import held_address
from support.web import WEB, Site

HOSTILE = """<img src=x onerror="document.title='hit'"><b>&amp;"""


@pytest.fixture(scope="module")
def chromium():
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def browser(chromium):
    """With a tab of its own. No script may fail in it."""
    chromium.driver.switch_to.new_window("tab")
    chromium.errors()
    yield chromium
    errors = chromium.errors()
    chromium.driver.close()
    chromium.driver.switch_to.window(chromium.driver.window_handles[0])
    assert errors == []


@pytest.fixture
def cluster(new_cluster):
    return new_cluster(*WEB)


def publish(path, text):
    """As the engine does, whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".draft").write_text(text)
    path.with_suffix(".draft").rename(path)


def steps(numbers, loss, stage="pretrain", **more):
    lines = ({"stage": stage, "step": n, "loss": loss, "seconds": random.random()} | more for n in numbers)
    return "".join(json.dumps(line) + "\n" for line in lines)


def write_video(path, colour, width):
    """In the engine's format. Noise makes it longer than one call carries."""
    path.parent.mkdir(parents=True, exist_ok=True)
    source = f"color={colour}:size={width}x256:rate=16:duration=0.5,noise=alls=60:allf=t"
    codec = ["-c:v", "libx264", "-preset", "ultrafast", "-crf", "5", "-pix_fmt", "yuv420p", "-movflags", "+faststart"]
    subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", source, *codec, path], check=True)
    assert path.stat().st_size > 512 * 1024


def await_videos(browser, *expected):
    """Each is playing, with this width and this strongest of red, green and blue."""
    script = """return [...document.querySelectorAll("video")].map((video) => {
        const canvas = new OffscreenCanvas(1, 1).getContext("2d");
        if (video.readyState < 2 || video.played.length === 0) return null;
        canvas.drawImage(video, 0, 0, 1, 1);
        const rgb = [...canvas.getImageData(0, 0, 1, 1).data].slice(0, 3);
        return [video.videoWidth, ["red", "green", "blue"][rgb.indexOf(Math.max(...rgb))]];
    })"""
    browser.run("document.querySelector('#videos').scrollIntoView()")
    eventually(lambda: browser.run(script) == list(map(list, expected)), pause=0.2)


def assert_only_text(browser):
    assert browser.run("return document.querySelectorAll('main img, main b').length") == 0
    assert browser.driver.title != "hit"


def test_job_from_the_queue_to_its_videos(browser, build, cluster, new_job):
    job = new_job({"pretrain.*": [progress(3, 10), ["log", HOSTILE], *HOLD]}, ranks=2, name=HOSTILE)
    id = cluster.submit(job.file)
    browser.open(cluster.coordinator.web_url)
    browser.await_text("no worker offers one", "#items")
    assert HOSTILE in browser.text("#items")
    gpus = {"LD_LIBRARY_PATH": str(build / "tests/fake_cuda"), "FAKE_CUDA_DEVICES": "2", "CUDA_VISIBLE_DEVICES": "0,1"}
    cluster.start_worker(slots=2, name="alpha", environment=gpus)
    browser.await_text("3/10 steps", "#items")
    assert_only_text(browser)

    browser.click("Workers")
    browser.await_text(f"GPU 0, 1: {HOSTILE} pretrain", "#items")
    assert re.search(r"alpha.*in service.*2 × Stand-in.*2/2", browser.text("#items"), re.S)
    assert_only_text(browser)

    browser.find("#items a").click()
    browser.await_text(f"pretrain 1 {HOSTILE}", "#log")
    browser.await_text("does not mount the workers' storage", "#results")
    assert "3/10 steps" in browser.text("#tasks") and id in browser.text("dl")

    publish(job.output / "metrics.jsonl", steps([1, 2], 0.5) + steps([3], 0.25, holdout_loss=0.75))
    write_video(job.output / "previews/step-000002/1.mp4", "green", 256)
    preview = {"step": 2, "samples": [{"prompt": HOSTILE, "tuned": {"path": "previews/step-000002/1.mp4"}}]}
    publish(job.output / "report.json", json.dumps({"previews": [preview]}))
    publish(job.output / "job.json", "{}")
    browser.await_text("pretrain 3 steps, last loss 0.25", "#losses")
    drawn = browser.run("return Chart.getChart(document.querySelector('canvas')).data.datasets.map((d) => d.data)")
    assert [[point["y"] for point in line] for line in drawn[1:]] == [[0.5, 0.5, 0.25], [0.75]]
    browser.await_text(HOSTILE, "#videos")
    await_videos(browser, (256, "green"))
    write_video(job.output / "previews/base-0/1.mp4", "red", 240)
    preview["samples"][0]["base"] = {"path": "previews/base-0/1.mp4"}
    publish(job.output / "report.json", json.dumps({"previews": [{"step": 1, "samples": []}, preview]}))
    await_videos(browser, (240, "red"), (256, "green"))

    sample = {"prompt": HOSTILE}
    for model, colour, width in ("base", "red", 272), ("tuned", "blue", 288):
        write_video(job.output / f"samples/1-{model}.mp4", colour, width)
        sample[model] = {"path": f"samples/1-{model}.mp4", "seconds": 1}
    publish(job.output / "report.json", json.dumps({"previews": [preview], "samples": [sample]}))
    job.open()
    browser.await_text("succeeded", "h1")
    await_videos(browser, (272, "red"), (288, "blue"))
    assert not browser.controls("Pause") and not browser.controls("Cancel")
    assert_only_text(browser)


def test_shows_what_the_real_engine_of_an_earlier_release_wrote(browser, cluster, new_job):
    job = new_job()
    id = cluster.submit(job.file)
    shutil.copytree(Path(__file__).parents[2] / "e2e/releases/5c5406f/variants", job.output)
    browser.open(f"{cluster.coordinator.web_url}#/jobs/{id}")
    last = json.loads((job.output / "metrics.jsonl").read_text().splitlines()[-1])
    browser.await_text(f"{last['stage']} {last['step']} steps, last loss {last['loss']:.4g}", "#losses")
    browser.await_text("Tuned", "#videos")
    browser.run("document.querySelector('#videos').scrollIntoView()")
    playing = "return [...document.querySelectorAll('video')].filter((v) => v.videoWidth && v.played.length).length"
    eventually(lambda: browser.run(playing) == 2, pause=0.2)


def test_long_run_is_read_once_and_redone_steps_stand_once(browser, cluster, new_job):
    job = new_job(variants={"other": {"seed": 1}})
    id = cluster.submit(job.file)
    publish(job.output / "job.json", "{}")
    publish(job.output / "variants/other/metrics.jsonl", steps([1], 7) + steps([2, 3], None))
    kept = steps(range(1, 50_001), 0.5) + "damaged\n"
    level = partial(steps, stage="calibrate")
    first, second = level([1], 1, sparsity=0.9), level([1], 2, sparsity=0.97)
    publish(job.output / "metrics.jsonl", kept + steps(range(50_001, 50_011), 9))
    browser.open(f"{cluster.coordinator.web_url}#/jobs/{id}")
    browser.await_text("pretrain 50,010 steps, last loss 9", "#losses")

    browser.run("performance.clearResourceTimings()")
    kept += steps(range(50_001, 50_004), 0.25)
    for text, captions in [
        (kept + first + second, ["pretrain 50,003 steps, last loss 0.25", "calibrate-0.9 1 step, last loss 1"]),
        (kept + first + level([2], 3, sparsity=0.9) + second, ["calibrate-0.9 2 steps", "calibrate-0.97 1 step,"]),
    ]:
        publish(job.output / "metrics.jsonl", text)
        for caption in captions:
            browser.await_text(caption, "#losses")
    read = (
        "return performance.getEntriesByType('resource').filter((e) => /Fetch/.test(e.name)).map((e) => e.transferSize)"
    )
    assert 0 < sum(browser.run(read)) < len(kept) / 2

    Select(browser.find("#results select")).select_by_value("other")
    browser.await_text("pretrain 3 steps, 2 skipped, last loss 7", "#losses")
    assert "calibrate" not in browser.text("#losses")


def test_failure_on_a_narrow_screen(browser, cluster, new_job):
    cluster.start_worker(name="alpha")
    script = [["flood", 1200], ["log", "[warning] " + "x" * 300], *fail(HOSTILE, "CAUSE_PERMANENT")]
    id = cluster.submit(new_job({"*": script}, name="n" * 60).file)
    screen = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    fits = "return document.documentElement.scrollWidth <= innerWidth"
    browser.open(f"{cluster.coordinator.web_url}#/ended")
    browser.await_text(HOSTILE, "#items")
    assert browser.run(fits)

    browser.find("#items a").click()
    browser.await_text("calibrate-0.97 failed in attempt 1, first in rank 0 on alpha", ".failure")
    assert HOSTILE in browser.text(".failure") and "x" * 300 in browser.text(".failure pre")
    browser.await_text("line 1199", "#log")
    assert "line 99\n" not in browser.text("#log") and browser.run(fits)
    browser.find("#log input").click()
    eventually(lambda: "line 1199" not in browser.text("#log"), pause=0.2)
    assert "x" * 300 in browser.text("#log")
    assert_only_text(browser)

    browser.open(f"{cluster.coordinator.web_url}#/jobs/{id}x")
    browser.await_text(f"{id}x", ".problem")


def test_only_the_owner_steers_and_by_keyboard_alone(browser, build, new_cluster, tmp_path):
    keys = tmp_path / "keys"
    run_sla2(build, "credentials", keys)
    cluster = new_cluster(*WEB, "--storage", tmp_path / "storage", credentials=keys)
    tokens = {
        name: cluster.sla2("users", "add", name, "--role", "user", "--out", keys / name).stdout.strip()
        for name in ("ann", "bob")
    }
    home = Path(
        Site(cluster.coordinator.web_url, keys / "ann/ca.crt", tokens["ann"])
        .call("UserService/GetCaller")
        .json()["home"]
    )
    id = cluster.submit(FakeJob(home / "job", {}).file, "--credentials", keys / "ann")

    browser.open(f"{cluster.coordinator.web_url}#/jobs/{id}")
    browser.await_text("Sign in", "h1")
    browser.type("wrong", Keys.ENTER)
    browser.await_text("does not accept that token")
    browser.type(tokens["bob"], Keys.ENTER)
    browser.await_text("Only its owner and admins")
    assert "ann" in browser.text("dl") and not browser.controls("Pause")
    cluster.sla2("users", "remove", "bob")
    browser.await_text("does not accept that token")

    browser.type(tokens["ann"], Keys.ENTER)
    browser.await_text("queued", "h1")
    browser.await_text("come once it runs", "#results")
    for pressed, state in ([Keys.TAB, Keys.ENTER], "paused"), ([Keys.ENTER], "queued"):
        browser.type(*pressed)
        browser.await_text(state, "h1")
        assert cluster.show(id)["state"] == state
    browser.type(Keys.TAB, Keys.ENTER, Keys.ENTER)
    assert not browser.text("dialog") and cluster.show(id)["state"] == "queued"
    browser.type(Keys.ENTER, Keys.TAB, Keys.ENTER)
    browser.await_text("cancelled", "h1")

    assert browser.driver.get_cookies() == []
    browser.click("Sign out")
    browser.await_text("Sign in", "h1")
    assert id not in browser.text() and browser.run("return sessionStorage.length + localStorage.length") == 0


@pytest.fixture
def web_address():
    with held_address() as address:
        yield address


def test_pages_a_search_and_a_coordinator_that_is_away(browser, web_address, new_cluster, new_job):
    cluster = new_cluster("--web", web_address)
    for number in range(52):
        cluster.submit(new_job(name=f"job-{number:02}").file)
    browser.open(cluster.coordinator.web_url)
    browser.await_text("1 to 50 of 52")
    browser.click("Next")
    browser.await_text("51 to 52 of 52")
    assert re.findall(r"job-\d+", browser.text("#items")) == ["job-50", "job-51"]
    browser.find("input").send_keys("JOB-07")
    eventually(lambda: re.findall(r"job-\d+", browser.text("#items")) == ["job-07"], pause=0.2)

    cluster.coordinator.stop(signal.SIGKILL)
    browser.await_text("The coordinator does not answer. What you see is from", "#silence")
    assert "job-07" in browser.text("#items")
    cluster.start_coordinator()
    eventually(lambda: not browser.text("#silence"), pause=0.2)


def test_another_sites_page_can_neither_act_nor_read(browser, cluster, new_job, tmp_path):
    id = cluster.submit(new_job().file)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/index.html").write_text("<!doctype html><body>")
    attempts = """const [url, id] = arguments;
        const [pause, body] = [url + "api/sla2.v1.JobService/PauseJob", JSON.stringify({id})];
        const headers = {"Content-Type": "application/json"};
        const post = (mode) => fetch(pause, {method: "POST", mode, headers, body});
        const frame = (more) => document.body.appendChild(Object.assign(document.createElement("iframe"), more));
        const loaded = (element) => new Promise((resolve) => (element.onload = resolve));
        const target = frame({name: "target"});
        const form = document.body.appendChild(document.createElement("form"));
        Object.assign(form, {method: "POST", action: pause, enctype: "text/plain", target: "target"});
        form.append(Object.assign(document.createElement("input"), {name: `{"id": "${id}", "x": "`, value: '"}'}));
        form.submit();
        return Promise.all([
          ...["cors", "no-cors"].map((mode) => post(mode).then((answer) => answer.ok, () => false)),
          loaded(target).then(() => false),
          loaded(frame({src: url})).then(() => false),
        ])"""
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "other")
    ) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        browser.open(f"http://127.0.0.1:{other.server_port}/")
        assert not any(browser.run(attempts, cluster.coordinator.web_url, id))
        other.shutdown()
    blocked = "".join(browser.errors())
    assert "frame-ancestors" in blocked and "CORS" in blocked

    # The browser takes the coordinator for that site itself.
    browser.open(cluster.coordinator.web_url.replace("127.0.0.1", OTHER_NAME))
    assert "open this page by an IP address" in browser.text()
    browser.errors()
    assert cluster.show(id)["state"] == "queued"


def test_run_prints_a_link_that_signs_in(browser, build, engine, new_job):
    job = new_job({"*": [progress(1, 4), *HOLD]})
    command = [build / "bin/sla2", "run", job.file, "--engine", engine, *WEB]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            link = next(line for line in run.stderr if line.startswith("web page on ")).split()[-1]
            assert link.startswith("http://") and Site(link).call("JobService/ListJobs").status == 401
            browser.open(link)
            browser.await_text("1/4 steps", "#tasks")
            assert browser.driver.current_url == link.partition("?")[0]
            browser.click("Cancel")
            browser.click("Cancel the job")
            assert run.wait(PATIENCE) == 3
        finally:
            run.kill()
    assert link.partition("=")[2] not in (job.output / "run.log").read_text()
