"""One self-contained HTML page. It has no script, and all text in it is escaped."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from loadgen.reports.charts import Chart
from loadgen.reports.tables import Table, printable
from loadgen.traces.trace import Trace
from policies.version import __version__


@dataclass(frozen=True)
class Lines:
    """Text to be copied into a file."""

    title: str
    text: str


Block = str | Table | Chart | Lines

_START = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
  body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff;
         max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
  h1 { font-size: 1.4rem; } h2 { font-size: 1rem; margin-top: 2rem; }
  pre { white-space: pre-wrap; background: #f3f4f6; padding: .7rem; border-radius: .4rem; }
  .said { border-left: .25rem solid #0072b2; padding: .5rem .8rem; background: #eef6fb; }
  .wide { overflow-x: auto; }
  table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
  th, td { padding: .3rem .6rem; border-bottom: 1px solid #ddd; white-space: nowrap;
           text-align: right; }
  .text { text-align: left; } ul { color: #556; font-size: .85rem; padding-left: 1.2rem; }
  img { display: block; width: 100%; max-width: 48rem; margin-top: 2rem; }
  footer { color: #556; font-size: .85rem; margin-top: 2rem; }
  @media (max-width: 40rem) { /* Each row becomes a card, whose cells carry their headings. */
    table, tbody { display: block; } tr:first-child { display: none; }
    tr { display: grid; grid-template-columns: repeat(3, 1fr); gap: .2rem .5rem;
         padding: .5rem 0; border-bottom: 1px solid #bbb; }
    td { padding: 0; border: 0; white-space: normal; text-align: left; }
    td:first-child { grid-column: 1 / -1; font-weight: 700; }
    td + td::before { content: attr(data-heading); display: block; color: #556; font-size: .75rem; }
    td.none { display: none; }
  }
</style>
"""


def render_page(
    title: str, command: str, blocks: Iterable[Block], traces: Iterable[Trace]
) -> bytes:
    heading = f"<title>{_text(title)}</title>\n<h1>{_text(title)}</h1>\n<pre>{_text(command)}</pre>"
    sources = [f"{trace.name}: checksum {trace.checksum}" for trace in traces]
    footer = "<br>".join(map(_text, (f"parsicache {__version__}", *sources)))
    parts = [_START, heading, *map(_block, blocks), f"<footer>{footer}</footer>", "</html>\n"]
    return "\n".join(parts).encode()


def _text(text: str) -> str:
    return escape(printable(text))


def _block(block: Block) -> str:
    if isinstance(block, str):
        return f'<p class="said">{_text(block)}</p>'
    if isinstance(block, Chart):
        wide, narrow = (_data_url(block.draw("svg", narrow)) for narrow in (False, True))
        return (
            f'<picture><source media="(max-width: 30rem)" srcset="{narrow}">'
            f'<img alt="{_text(block.title)}" src="{wide}"></picture>'
        )
    if isinstance(block, Lines):
        text = "\n".join(map(_text, block.text.splitlines()))
        return f"<h2>{_text(block.title)}</h2>\n<pre>{text}</pre>"
    rows = [_row("th", block.header, block), *(_row("td", row, block) for row in block.rows)]
    notes = "".join(f"<li>{_text(note)}</li>" for note in block.notes)
    table = f'<div class="wide"><table>{"".join(rows)}</table></div>' * bool(block.rows)
    return f"<h2>{_text(block.title)}</h2>\n{table}\n<ul>{notes}</ul>"


def _row(tag: str, cells: list[str], table: Table) -> str:
    written = []
    for place, (heading, text) in enumerate(zip(table.header, cells, strict=True)):
        kind = ("text" if place < table.text_columns else "number") + " none" * (text in ("", "-"))
        written.append(
            f'<{tag} class="{kind}" data-heading="{_text(heading)}">{_text(text)}</{tag}>'
        )
    return f"<tr>{''.join(written)}</tr>\n"


def _data_url(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
