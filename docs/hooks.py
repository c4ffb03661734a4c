"""MkDocs hooks: build the lessons into pages and notebooks, and formulas into MathML."""

import contextlib
import html
import io
import re
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def run_cell(source, namespace):
    """What the code prints, and the pictures that it draws."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.ExitStack() as stack:
        stack.callback(setattr, plt, "show", plt.show)
        plt.show = lambda: None
        exec(source, namespace)
    pictures = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(picture := io.BytesIO(), dpi=110, bbox_inches="tight")
        pictures.append(picture.getvalue())
    plt.close("all")
    return printed.getvalue(), pictures


def lesson_files(script):
    """The name and content of each file that a lesson becomes."""
    notebook, namespace, page, name = jupytext.read(script), {}, [], script.stem
    for i, cell in enumerate(notebook.cells):
        if cell.cell_type == "markdown":
            page.append(cell.source)
            continue
        printed, pictures = run_cell(cell.source, namespace)
        page.append(f"```python\n{cell.source}\n```")
        page += [f"```text\n{printed}```"] if printed else []
        for j, picture in enumerate(pictures):
            page.append(f"![The picture that the code above draws]({name}-{i}-{j}.png)")
            yield f"{name}-{i}-{j}.png", picture
    page.append(f"---\n\nThis lesson as a [notebook]({name}.ipynb) or a [script]({name}.py).")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    yield f"{name}.md", "\n\n".join(page)
    yield f"{name}.ipynb", jupytext.writes(notebook, "ipynb")
    yield script.name, script.read_bytes()


def on_files(files, config):
    plt.switch_backend("agg")
    for script in sorted((ROOT / "examples" / "course").glob("*.py")):
        for name, content in lesson_files(script):
            files.append(File.generated(config, f"course/{name}", content=content))
    return files


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so formulas need no script and no network."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
