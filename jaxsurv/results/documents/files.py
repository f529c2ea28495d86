"""Write a document in the format that its name's suffix asks for."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jaxsurv.results.documents.parts import Document, Figure, Part, printable
from jaxsurv.writing import DOCUMENTS, write_atomically


def write_document(parts: Sequence[Part], path: str | Path, title: str = "") -> None:
    """Nothing is written until all has been laid out, and the document comes after its figures."""
    path = Path(path)
    kind, document = DOCUMENTS[path.suffix.lower()], Document(parts, path.stem, printable(title))
    files = {
        path.with_name(part.file_name(path.stem, kind.figures)): part.image(kind.figures)
        for part in parts
        if isinstance(part, Figure) and kind.figures
    }
    files[path] = import_module(f"{__package__}.{kind.writer}").write(document)
    for name, content in files.items():
        write_atomically(name, content)
