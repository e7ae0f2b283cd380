"""Text and HTML helpers. Names come from files, so they are always shown as inert text."""

import html
from collections.abc import Iterable, Sequence
from itertools import islice

_SHOWN_ROWS = 30


def printable(text: str) -> str:
    """`text` with control characters, which could drive a terminal, written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[object]], count: int
) -> str:
    """The first few of `count` rows."""

    def line(tag: str, cells: Sequence[object]) -> str:
        opening = f'<{tag} style="text-align:left">'
        return f"<tr>{''.join(f'{opening}{html.escape(str(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line("td", row) for row in islice(rows, _SHOWN_ROWS))
    rest = f"<p>and {count - _SHOWN_ROWS} more rows</p>" if count > _SHOWN_ROWS else ""
    return f"<p><b>{html.escape(caption)}</b></p><table>{line('th', header)}{body}</table>{rest}"
