"""The self-contained HTML report, and the files that go with it."""

import base64
import re
import warnings
from collections.abc import Iterable
from html import escape

from ayujax._base._text import is_numeric
from ayujax.report._document._blocks import (
    Block,
    Caution,
    CsvTable,
    Heading,
    Note,
    Picture,
    Section,
    Text,
    TextTable,
    by_section,
)

Files = dict[str, str | bytes]
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2, summary { font-size: 1.25rem; font-weight: bold; margin-top: 2rem;
              border-bottom: 1px solid #ccc }
h3 { font-size: 1rem; margin-bottom: 0 } summary { cursor: pointer }
.finding > p { font-size: 1.1rem }
.table, .wide { overflow-x: auto } .table { margin: .7rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #e3e3e3 }
th { border-bottom-color: #555 }
.number { text-align: right; white-space: nowrap }
.caution { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .4rem .8rem }
figure { margin: 1.2rem 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem }
code { white-space: nowrap; font-size: .9em }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap }
footer { color: #555; font-size: .9rem }
@media screen and (max-width: 40rem) {
  body { margin: 1rem auto } table { font-size: .85rem }
  th, td { padding: .2rem .3rem } th.number { white-space: normal }
  .wide img { min-width: 42rem }
}
@media print {
  body { font-size: 10.5pt; margin: 0; max-width: none }
  figure, .table, .caution { break-inside: avoid } h2, h3 { break-after: avoid }
  .table { overflow: visible } details:not([open]) { display: none }
}
"""
_INLINE = {
    "h2>": "h4>",
    "h3>": "h5>",
    'class="caution"': 'style="border-left: 4px solid #D55E00; padding-left: .6rem"',
    "<td>": '<td style="text-align: left">',
    "<th>": '<th style="text-align: left">',
}


class MissingFontWarning(UserWarning):
    """A figure has a label that no installed font can draw."""


def _prose(text: str) -> str:
    """Escape text, and mark commands and options as code, which is not broken at its hyphens."""
    return re.sub(r"`([^`]+)`|(?<![\w-])(--[a-z][a-z-]*)", r"<code>\1\2</code>", escape(text))


def _table(grid: TextTable) -> str:
    cells = grid.cells
    classes = [' class="number"' * is_numeric(column) for column in zip(*cells[1:], strict=True)]

    def row(tag: str, texts: list[str]) -> str:
        pairs = zip(classes, texts, strict=False)
        return f"<tr>{''.join(f'<{tag}{c}>{escape(text)}</{tag}>' for c, text in pairs)}</tr>"

    body = "\n".join(row("td", texts) for texts in cells[1:])
    return f'<div class="table"><table>{row("th", cells[0])}\n{body}</table></div>'


def _html(block: Block, files: Files, boxes: set[str]) -> str:
    """Write one block as HTML. A figure or a table of data is also added to `files`.

    The characters that a figure's PNG cannot show are added to `boxes`.
    """
    match block:
        case Heading(text):
            return f"<h3>{escape(text)}</h3>"
        case Text(text) | Note(text):
            return f"<p>{_prose(text)}</p>"
        case Caution(text):
            return f'<p class="caution"><b>Warning:</b> {_prose(text)}</p>'
        case TextTable():
            return _table(block)
        case CsvTable(name):
            files[f"{name}.csv"] = block.csv()
        case Picture(name, caption, draw):
            from ayujax.report._output._images import drawing, rendered, unprintable

            with drawing():
                figure = draw()
                files[f"{name}.png"] = rendered(figure, "png")
                files[f"{name}.svg"] = svg = rendered(figure, "svg")
                boxes |= unprintable(figure)
            source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
            wide = ' class="wide"' * bool(figure.get_figwidth() > 8)
            return (
                f'<figure><div{wide}><img alt="{escape(caption)}" src="{source}"></div>'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
    return ""


def _sections(blocks: Iterable[Block], files: Files, boxes: set[str]) -> str:
    found = []
    for section, own in by_section(blocks).items():
        if not (body := "\n".join(filter(None, (_html(block, files, boxes) for block in own)))):
            continue
        if section is Section.FINDING:
            found.append(f'<section class="finding">{body}</section>')
        elif section is Section.DETAIL:
            found.append(f"<details><summary>{section.value}</summary>{body}</details>")
        else:
            found.append(f"<section><h2>{section.value}</h2>{body}</section>")
    return "\n".join(found)


def fragment(blocks: Iterable[Block]) -> str:
    """Write blocks as HTML for a notebook, whose own style they take."""
    body = _sections((block for block in blocks if not isinstance(block, CsvTable)), {}, set())
    for old, new in _INLINE.items():
        body = body.replace(old, new)
    return f'<div style="max-width: 50rem">{body}</div>'


def report_files(title: str, blocks: Iterable[Block], command: str, details: str) -> Files:
    """Return report.html, and a file for each figure and table of data, by name."""
    files: Files = {}
    boxes: set[str] = set()
    body = _sections(blocks, files, boxes)
    if boxes:
        warnings.warn(
            f"No installed font has characters such as {''.join(sorted(boxes)[:5])}, so the PNG "
            "figures show boxes for them. The report and the SVG figures use the viewer's fonts. "
            "For Japanese, Chinese or Korean, install Noto Sans CJK and clear matplotlib's cache.",
            MissingFontWarning,
            stacklevel=2,
        )
    again = f"<pre>{escape(command)}</pre>" * bool(command)
    files["report.html"] = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{body}
<footer><h2>To reproduce this</h2>{again}<p>{escape(details)}</p></footer>
</body></html>
"""
    return files
