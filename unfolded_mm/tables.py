"""Tables as plain text."""

from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first ``left`` to the left, the others to the right."""
    lines = (header, *rows)
    formats = [
        f"{'<' if column < left else '>'}{max(len(line[column]) for line in lines)}" for column in range(len(header))
    ]
    return "\n".join("  ".join(map(format, line, formats)) for line in lines)
