"""The page as a browser shows it, and what its pictures hold."""

import base64
import csv
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from workbench import COMM, Workbench

from sparsecontrol.cli.report import output
from sparsecontrol.cli.report.words import number
from sparsecontrol.plotting.views import fields_figure, layout_figure

BROWSER = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
TITLE = "</title></script><script>document.title = 'run'</script> {{ 7 * 7 }} $\\x$"
NAMES = ["<img src=x onerror=\"document.title='run'\"><a href='x'>a</a>", "=1+1;@SUM(A1)"]
CASE = "+</option></script><i>"
HOSTILE = f"""
title = {json.dumps(TITLE)}
units = {{ length = "<b>m</b>", state = "°C", strength = "W" }}
mesh.unit_cube = 4
boundary = {{ on = "left", robin = {{ coefficient = 1, ambient = 0 }} }}
target = {{ value = 10, boundary = "top" }}
case = [{{ name = {json.dumps(CASE)} }}, {{ name = "other" }}]
[[device]]
name = {json.dumps(NAMES[0])}
position = [0.3, 0.5, 0.25]
radius = 0.1
length = 0.6
axis = [0, 1, 0]
strength = 4.5
[[device]]
name = {json.dumps(NAMES[1])}
boundary = "right"
strength = 2
"""
# Around the unchanged page: turns the part as a mouse does, and writes down what the browser has.
PROBE = """<!DOCTYPE html><iframe src="report.html" width="1000" height="900"></iframe><pre></pre>
<script>
onload = async () => {
  const view = frames[0], page = view.document, plot = page.getElementById("solid");
  const scene = () => plot._fullLayout.scene._scene;
  const frame = () => new Promise((done) => setTimeout(done, 100));
  await frame();
  const canvas = plot.querySelector("canvas"), box = canvas.getBoundingClientRect();
  const before = scene().getCamera().eye;
  for (const [step, x] of [300, 300, 330, 500].entries()) {
    const type = step === 1 ? "mousedown" : "mousemove";
    const buttons = step ? 1 : 0;
    const at = { clientX: box.left + x, clientY: box.top + 200, buttons, bubbles: true };
    canvas.dispatchEvent(new view.MouseEvent(type, at));
    await frame();
  }
  const after = scene().getCamera().eye, devices = plot.data, choice = page.getElementById("view");
  choice.value = 2;
  choice.dispatchEvent(new view.Event("change"));
  await frame();
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    cells: [...page.querySelectorAll("td")].map((cell) => cell.textContent),
    views: [...choice.options].map((option) => option.text),
    foreign: page.querySelectorAll("img[src=x], i, a[href], a[*|href]").length,
    pictures: [...page.images].map((image) => image.naturalWidth),
    fetched: view.performance.getEntriesByType("resource").map((entry) => entry.name),
    turned: Math.hypot(before.x - after.x, before.y - after.y),
    devices,
    highest: plot._fullData[0].cmax,
  });
};
</script>
"""


def in_browser(folder):
    (folder / "probe.html").write_text(PROBE)
    flags = "headless no-first-run disable-background-networking disable-component-update "
    flags += "disable-sync disable-quic enable-unsafe-swiftshader allow-file-access-from-files "
    flags += "virtual-time-budget=5000 enable-logging=stderr dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)  # It does not start as root with one.
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder}/user"]
    address = (folder / "probe.html").as_uri()
    done = subprocess.run([*command, address], capture_output=True, text=True, timeout=300)
    assert not re.search("Uncaught|Content Security Policy", done.stderr), done.stderr
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout, re.S)[1]))


def unpacked(array):
    return np.frombuffer(base64.b64decode(array["bdata"]), array["dtype"])


@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
def test_a_solid_turns_in_a_browser_and_hostile_names_stay_text(tmp_path):
    bench = Workbench(tmp_path)
    summary = bench.run(HOSTILE)
    assert summary["warnings"] == []
    page = in_browser(bench.out)
    assert (page["title"], page["foreign"], page["fetched"]) == (TITLE, 0, [])
    assert {*NAMES, CASE} <= set(page["cells"]) and f"Temperature, {CASE}" in page["views"]
    assert len(page["pictures"]) == 2 and min(page["pictures"]) > 1000
    text = page["text"].replace("\N{NO-BREAK SPACE}", " ")
    order = [f"{summary['rms_error']:.3g} °C rms", "6.5 W", "Heat balance", "Solver", "objective"]
    places = [text.index(words) for words in order]
    assert places == sorted(places)

    assert page["turned"] > 0.3
    assert page["highest"] == pytest.approx(summary["state_max"])
    *_, labels, shapes = (each for each in page["devices"] if "opacity" not in each)
    assert "<" not in "".join(labels["hovertext"])
    x, y, z = (unpacked(shapes[axis]) for axis in "xyz")
    rod = x < 0.9
    assert np.hypot(x[rod] - 0.3, z[rod] - 0.25) == pytest.approx(0.1, rel=1e-5)
    assert abs(y[rod] - 0.5) == pytest.approx(0.3, rel=1e-5) and x[~rod] == pytest.approx(1)

    for delimiter in ",;":
        with open(bench.out / "strengths.csv") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert bench.table("strengths")[0]["device"] == NAMES[0]


def colour_at(figure, axes, place, file):
    figure.savefig(file, dpi=100)
    image, (column, row) = imread(file), figure.axes[axes].transData.transform(place)
    return image[len(image) - round(row), round(column), :3]


PLATE = """
units = { length = "m", state = "K", strength = "W/m", thickness = 0.01 }
mesh.unit_square = 8
boundary = { on = "left", robin = { coefficient = 1, ambient = 0 } }
target.TARGET
device = { position = [0.7, 0.3], size = [0.4, 0.2], strength = 300 }
"""


@pytest.mark.parallel
@pytest.mark.parametrize("target", ['value = "2000 * y - 500"', 'file = "points.csv"'])
def test_pictures_show_a_pad_where_it_is_and_errors_with_their_sign(
    shared_path, monkeypatch, target
):
    drawings, bench = [], Workbench(shared_path)
    monkeypatch.setattr(output, "figures", lambda *given: drawings.append(given[2]) or {})
    bench.write("points.csv", "x,y,value\n0.2,0.1,-300\n0.8,0.9,1300\n")
    bench.run(PLATE.replace("TARGET", target))
    if COMM.rank:
        return
    assert "3\N{NO-BREAK SPACE}W in all" in (bench.out / "report.html").read_text()
    file, plan = shared_path / "picture.png", layout_figure(drawings[0])
    assert (plan.axes[0].get_xlabel(), plan.axes[0].get_ylabel()) == ("x (m)", "y (m)")
    places = [(0.52, 0.22), (0.88, 0.38), (0.48, 0.33), (0.73, 0.42)]
    redness = [colour_at(plan, 0, place, file) @ [1, 0, -1] for place in places]
    assert [each > 0.1 for each in redness] == [True, True, False, False]
    fields = fields_figure(drawings[0])
    too_hot, too_cold = (colour_at(fields, 2, at, file) for at in ((0.2, 0.1), (0.8, 0.9)))
    assert too_hot @ [1, 0, -1] > 0.1 > -0.1 > too_cold @ [1, 0, -1]


def test_numbers_are_short():
    values = [5.65459e-19, 123456.0, 2.5e7, -0.0, 0.012345, True]
    assert number(values) == "5.655e-19, 123500, 2.5e7, 0, 0.01235, yes"
