"""The notes under a table, which a user and a paper's reader need in other words."""

from __future__ import annotations


class Note(str):
    """A note as the screen shows it, with the words that an exported table has.

    The reader of a paper cannot act on advice about Python arguments. A plain string
    is a note that both get alike.
    """

    exported: str

    def __new__(cls, text: str, exported: str = "") -> Note:
        """Make a note; with no `exported` words, exports leave it out."""
        note = super().__new__(cls, text)
        note.exported = exported
        return note


def exported(note: str) -> str:
    """Return a note's words for the reader of an exported table."""
    return note.exported if isinstance(note, Note) else note


def joined(*notes: str) -> Note:
    """Run some notes together."""
    return Note(
        " ".join(filter(None, notes)), " ".join(filter(None, map(exported, notes)))
    )


def advised(fact: str, remedy: str) -> Note:
    """Return a fact, followed on the screen by what the user can do about it."""
    return joined(fact, Note(remedy))


def about(subject: object, note: str) -> Note:
    """Say which model a note is about."""
    words = exported(note)
    return Note(f"{subject}: {note}", words and f"{subject}: {words}")
