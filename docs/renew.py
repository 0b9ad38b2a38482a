"""python docs/renew.py [FILE]... runs the examples, and stores what they print and draw.

For a page of the manual that is its first Python example. For a notebook it is every cell. With no
files, all are renewed.
"""

import base64
import contextlib
import io
import os
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"(?ms)^```python\n(.*?)^```\n(\n<!-- output -->\n.*?<!-- end -->\n)?")
PNG_IN_BASE64 = re.compile(r"iVBORw0KGgo[A-Za-z0-9+/=]+")


def small(png: bytes) -> bytes:
    """Return the picture in 128 colours, which takes a third of the space."""
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").quantize(128).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def small_in_base64(picture: re.Match[str]) -> str:
    return base64.b64encode(small(base64.b64decode(picture[0]))).decode()


def renewed_page(page: Path) -> str:
    text = page.read_text(encoding="utf-8")
    if not (example := EXAMPLE.search(text)):
        return text
    plt.rcParams["figure.figsize"] = 6.4, 4.2
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(example[1], {"__name__": __name__})
    if not (printed.getvalue() and plt.get_fignums()):
        raise ValueError(f"The first example of {page.name} must print a result and draw a figure.")

    picture = ROOT / "docs/figures" / f"{page.stem.lower()}.png"
    plt.savefig(buffer := io.BytesIO(), format="png", dpi=90, bbox_inches="tight")
    picture.write_bytes(small(buffer.getvalue()))
    axes = plt.gcf().axes[0]
    caption = " against ".join(filter(None, [axes.get_ylabel(), axes.get_xlabel()]))
    lines = [f"```python\n{example[1]}```\n", "<!-- output -->", "```text"]
    lines += [*map(str.rstrip, printed.getvalue().rstrip().splitlines()), "```\n"]
    lines += [f"![A figure of {caption}]({picture.relative_to(page.parent)})", "<!-- end -->\n"]
    return text[: example.start()] + "\n".join(lines) + text[example.end() :]


def renewed_notebook(file: Path) -> str:
    book = nbclient.execute(nbformat.read(file, 4), timeout=900, record_timing=False)
    book.metadata.language_info = {"name": "python"}
    return PNG_IN_BASE64.sub(small_in_base64, nbformat.writes(book)) + "\n"


def renew(file: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = renewed_notebook(file) if file.suffix == ".ipynb" else renewed_page(file)
    for folder in (scratch, ROOT, sys.prefix):
        if f"{folder}{os.sep}" in text:
            raise ValueError(f"The output of {file.name} shows the path {folder}. Keep it out.")
    file.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ["AYUJAX_PROGRESS"] = "off"
    everything = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    files = [Path(name).resolve() for name in sys.argv[1:]] or everything
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:  # each starts with JAX's defaults
        for done in [pool.submit(renew, file) for file in files]:
            done.result()
