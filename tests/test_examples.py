import json
import runpy
from pathlib import Path

import numpy as np

from dpcl_cli.engine.training import step_cost
from tests.data.miniatures import photo, save, write_folder

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_smp_example_learns():
    names = runpy.run_path(EXAMPLES / "smp_loss.py")
    assert names["accuracy"] > 0.6  # of four classes
    assert names["contrast"].terms.keys() == {"pp", "pc", "ic", "div"}


def test_the_notebook_goes_from_a_folder_to_a_picture(dpcl, monkeypatch):
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    cells = json.loads((EXAMPLES / "folder_to_picture.ipynb").read_text())["cells"]
    assert not any(cell.get("outputs") for cell in cells)
    choices, *others = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(choices, names := {})
    write_folder(Path(names["FOLDER"]))
    save(Path(names["PHOTO"]), photo(0))
    small = {"seg.crop.size": 32, "ssdp.steps": 2}
    names["TRAINING"] |= {"backbone": "timm:test_resnet", "weights": "none", "steps": 1, "settings": small}
    for code in others:
        exec(code, names)
    assert np.asarray(names["picture"]).shape == photo(0).shape
