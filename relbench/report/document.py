"""The parts of a report, which are rendered once as HTML and once as Markdown.

Every string in them is plain text. Only the renderers add markup, so nothing can be left unescaped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Cell:
    """A value, its uncertainty in `aside`, a `tone` that colours it, and a `hint` on hovering."""

    text: str
    aside: str = ""
    tone: str = ""
    hint: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.aside}".strip()


@dataclass(frozen=True)
class Row:
    """Cells, and a sentence under them. A change of `group` starts a new band of the table."""

    cells: Sequence[Cell | str]
    note: str = ""
    group: str = ""


@dataclass(frozen=True)
class Table:
    """The columns whose positions are in `words` hold prose; the others hold numbers."""

    headers: Sequence[str]
    rows: Sequence[Row]
    words: Sequence[int] = (0,)


@dataclass(frozen=True)
class Map:
    """A grid of coloured cells with a key: a table on the page, and a figure in Markdown."""

    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Cell]]]
    key: Sequence[Cell]


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    svg: str


@dataclass(frozen=True)
class Gallery:
    """Pictures side by side, as far as the page's width allows."""

    pictures: Sequence[Picture]
    captioned: bool = False


@dataclass(frozen=True)
class Tally:
    """A row of counts; each cell's `aside` says what it counts."""

    cells: Sequence[Cell]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Fold:
    """Detail that stays closed until asked for, and that a brief report leaves out."""

    title: str
    blocks: Sequence["Block"]


Block = str | Heading | Table | Map | Gallery | Tally | Fold


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Document:
    title: str
    description: str
    byline: str
    sections: Sequence[Section] = field(default_factory=tuple)

    def blocks(self) -> Iterator[Block]:
        """Every block that is not folded away."""
        for section in self.sections:
            yield from section.blocks
