"""Showing text that came from a file without letting it act on a terminal or a log."""

_LONGEST_QUOTE = 60


def plain(text: str) -> str:
    """`text` with each control or invisible character replaced by its escape sequence."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quoted(text: str) -> str:
    """`text` as one short, plain quotation."""
    ellipsis = "..." if len(text) > _LONGEST_QUOTE else ""
    return f"'{plain(text[:_LONGEST_QUOTE])}{ellipsis}'"
