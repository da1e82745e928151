"""MkDocs hooks that bring the README, the notebook and the configuration files into the site."""

import json
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    pages = {"index.md": _text("README.md").replace("](docs/", "]("), "tutorial.md": _tutorial()}
    beside = ["LICENSE", "CITATION.cff", *(path.relative_to(ROOT).as_posix() for path in ROOT.glob("conf/**/*.yaml"))]
    for name, content in (pages | {name: _text(name) for name in beside}).items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **rest):
    markdown = markdown.replace("](../", "](")
    return markdown if page.file.src_uri == "tutorial.md" else markdown.replace("](tutorial.ipynb)", "](tutorial.md)")


def _text(name):
    return (ROOT / name).read_text("utf-8")


def _tutorial():
    parts = []
    for cell in json.loads(_text("docs/tutorial.ipynb"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            if picture := output.get("data", {}).get("image/png"):
                parts.append(f"![figure](data:image/png;base64,{''.join(picture).strip()})")
            elif output.get("name") == "stdout":
                parts.append(f"```text\n{''.join(output['text'])}```")
    return "\n\n".join([*parts, "[Download this notebook](tutorial.ipynb)."])
