"""Adds the README, the changelog and the API reference to the pages of `make site`."""

import importlib
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import ayujax

ROOT = Path(__file__).parents[1]
PACKAGES = [name for name in ayujax.__all__ if name.islower() and name[0] != "_"]


def _from_the_root(name: str) -> str:
    """With its links relative to docs/, and without those to files outside the site."""
    text = (ROOT / name).read_text(encoding="utf-8").replace("CHANGELOG.md", "docs/changelog.md")
    text = re.sub(r"\[([^]]*)\]\((?!docs/)[^)]*\)", r"\1", text)
    return re.sub(r'(?<=[("])docs/', "", text)


def _reference(package: str) -> str:
    module = importlib.import_module(f"ayujax.{package}")
    entries = (f"::: ayujax.{package}.{name}" for name in module.__all__)
    return "\n\n".join([f"# {package}", module.__doc__ or "", *entries])


def on_config(config: Any) -> None:
    config.nav.append({"API": [f"api-{package}.md" for package in PACKAGES]})


def on_files(files: Files, config: Any) -> None:
    pages = {f"api-{package}.md": _reference(package) for package in PACKAGES}
    pages["index.md"] = _from_the_root("README.md")
    pages["changelog.md"] = _from_the_root("CHANGELOG.md")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
