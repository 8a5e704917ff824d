"""Make every picture of the manual, in docs/pictures.

Usage: python docs/make_pictures.py DATA
DATA is the folder of real data that methods/accuracy.md describes. Chromium must be installed.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import yaml
from PIL import Image
from playwright.sync_api import sync_playwright

from haarcast import Haarcast

DOCS = Path(__file__).parent
PICTURES = DOCS / "pictures"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def shell(script, folder):
    subprocess.run(["sh", "-ec", script], cwd=folder, env=os.environ | {"PATH": PATH}, check=True)


def shrink(name):
    """A palette makes a picture a third of the size."""
    path = PICTURES / f"{name}.png"
    Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)


def save(figure, name):
    figure.savefig(PICTURES / f"{name}.png", dpi=100)
    plt.close(figure)
    shrink(name)


def screenshot(project, name):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        page.goto((project / "data/output/report.html").as_uri())
        page.wait_for_timeout(1500)
        page.screenshot(path=PICTURES / f"{name}.png")
    shrink(name)


def tokyo(data, folder):
    columns = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
    source = {"path": shutil.copy(data / "tokyo_land_prices.csv", folder), "columns": columns}
    source |= {"crs": "EPSG:4326", "transform": "log_return", "years": [2010, 2019]}
    (folder / "catalog.yaml").write_text(yaml.safe_dump({"version": 1, "source": source}))
    shell("haarcast run", folder)
    screenshot(folder, "tokyo-report")


def tutorial(folder):
    """As it stands before next year's file."""
    shell("".join(blocks("tutorials/spreadsheet.md", "sh")[:-1]), folder)
    screenshot(folder / "town", "tutorial-report")
    districts = pd.read_csv(folder / "town/districts.csv").groupby("area")
    figure, axes = plt.subplots(2, 3, figsize=(9, 4.4), sharex=True, sharey=True)
    for axis, (name, rows) in zip(axes.flat, districts, strict=True):
        axis.fill_between(rows.year, rows.index_lower, rows.index_upper, alpha=0.25, linewidth=0)
        axis.plot(rows.year, rows["index"])
        axis.axvline(rows.year[~rows.is_forecast].max(), color="grey", linestyle=":")
        axis.set(title=name, xticks=[2015, 2020, 2025])
    figure.supylabel("Index, 2015 = 100")
    figure.tight_layout()
    save(figure, "tutorial-indices")


def notebook():
    exec("".join(blocks("tutorials/notebook.md", "python")), names := {})
    save(names["figure"], "notebook-map")


def row_of_maps(maps, name, limit):
    figure, axes = plt.subplots(1, len(maps), figsize=(10, 2.8), layout="constrained")
    for axis, (title, values) in zip(axes, maps.items(), strict=True):
        axis.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        axis.set(title=title, xticks=[], yticks=[])
    save(figure, name)


def levels():
    rng, offsets = np.random.default_rng(3), {}
    for level in range(1, 8):
        cells = 0.72**level * rng.standard_normal((2**level, 2**level))
        offsets[f"Level {level}"] = np.kron(cells, np.ones((2 ** (7 - level),) * 2))
    shown = dict(list(offsets.items())[:3])
    row_of_maps(shown | {"Seven levels, added": sum(offsets.values())}, "levels", 2.5)


def trees():
    rng = np.random.default_rng(1)
    waves, phases = rng.normal(0, 7, (2, 30)), rng.uniform(0, 2 * np.pi, 30)

    def field(x, y):
        return np.cos(np.c_[x, y] @ waves + phases).sum(axis=1) / np.sqrt(15)

    (x, y), grid = rng.random((2, 300)), np.mgrid[0:1:150j, 0:1:150j].reshape(2, -1)
    value, maps = field(x, y) + rng.normal(0, 0.1, len(x)), {"The truth": field(*grid)}
    for title, model in {
        "One tree, from 300 sites": Haarcast(frames=1, local_kriging=False),
        "32 trees": Haarcast(local_kriging=False),
        "With local kriging": Haarcast(),
    }.items():
        maps[title] = model.fit(x, y, value).predict(*grid)["mean"].to_numpy()
    row_of_maps({title: each.reshape(150, 150) for title, each in maps.items()}, "trees", 2.8)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        tokyo(Path(sys.argv[1]), Path(first))
        tutorial(Path(second))
    notebook()
    levels()
    trees()
