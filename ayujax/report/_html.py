"""The self-contained HTML report, and the files that go with it."""

import base64
from collections.abc import Iterable
from html import escape

from ayujax._text import is_numeric
from ayujax.report._document import Block, Caution, Grid, Heading, Picture, Sheet, Text
from ayujax.report._style import drawing, rendered

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #e3e3e3 }
th { border-bottom-color: #555 }
.number { text-align: right; white-space: nowrap }
.caution { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .4rem .8rem }
figure { margin: 1.5rem 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap }
"""


def _table(grid: Grid) -> str:
    cells = grid.cells
    classes = [' class="number"' * is_numeric(column) for column in zip(*cells[1:], strict=True)]

    def row(tag: str, texts: list[str]) -> str:
        pairs = zip(classes, texts, strict=False)
        return f"<tr>{''.join(f'<{tag}{c}>{escape(text)}</{tag}>' for c, text in pairs)}</tr>"

    body = "\n".join(row("td", texts) for texts in cells[1:])
    return f'<div class="table"><table>{row("th", cells[0])}\n{body}</table></div>'


def report_files(
    title: str, blocks: Iterable[Block], command: str, details: str
) -> dict[str, str | bytes]:
    """report.html, and a file for each figure and sheet, by name."""
    files: dict[str, str | bytes] = {}
    parts = []
    for block in blocks:
        match block:
            case Heading(text):
                parts.append(f"<h2>{escape(text)}</h2>")
            case Text(text):
                parts.append(f"<p>{escape(text)}</p>")
            case Caution(text):
                parts.append(f'<p class="caution"><b>Warning:</b> {escape(text)}</p>')
            case Grid():
                parts.append(_table(block))
            case Sheet(name):
                files[f"{name}.csv"] = block.csv()
            case Picture(name, caption, draw):
                with drawing():
                    figure = draw()
                    files[f"{name}.png"] = rendered(figure, "png")
                    files[f"{name}.svg"] = svg = rendered(figure, "svg")
                source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
                parts.append(
                    f'<figure><img alt="{escape(caption)}" src="{source}">'
                    f"<figcaption>{escape(caption)}</figcaption></figure>"
                )
    body = "\n".join(parts)
    files["report.html"] = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{body}
<h2>To reproduce this</h2><pre>{escape(command)}</pre><p>{escape(details)}</p>
</body></html>
"""
    return files
