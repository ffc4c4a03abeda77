"""A hook for mkdocs: make a page of each notebook, from its stored outputs."""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbformat import NotebookNode


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the notebooks' pages, their figures, and the notebooks themselves to download."""
    for path in sorted(Path(config.docs_dir).parent.glob("vignettes/*.ipynb")):
        for name, content in page_files(path).items():
            files.append(File.generated(config, f"vignettes/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links to notebooks, which are written to work on GitHub, at their pages."""
    return re.sub(r"\.\./(vignettes/[\w-]+)\.ipynb", r"\1.md", markdown)


def page_files(path: Path) -> dict[str, str | bytes]:
    """Return the content of each file that a notebook's page needs."""
    files: dict[str, str | bytes] = {}
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            if image := output.get("data", {}).get("image/png"):
                name = f"{path.stem}-{len(files) + 1}.png"
                files[name] = base64.b64decode(image)
                parts.append(f"![The figure that this cell draws]({name})")
            else:
                parts.append(as_markdown(output))
    parts.append(f"[Download this notebook]({path.name})")
    return files | {path.name: path.read_bytes(), f"{path.stem}.md": "\n\n".join(parts)}


def as_markdown(output: NotebookNode) -> str:
    """Show an output as a notebook would: as HTML if it has that, and otherwise as text."""
    data = output.get("data", {})
    if "text/html" in data:
        plain = re.sub(r"(?s)<style scoped>.*?</style>", "", data["text/html"])
        return f'<div class="cell-output">{plain}</div>'
    printed = data.get("text/plain") or output.get("text", "")
    return f"```text\n{printed.rstrip()}\n```"
