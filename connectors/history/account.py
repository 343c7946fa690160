"""What was understood of a file, and what was skipped."""

from collections import Counter

from pipeline.errors import UserError


class Account:
    def __init__(self) -> None:
        self.understood: list[str] = []
        self.counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self.file = ""  # begins a place, where several files are read

    def note(self, fact: str) -> None:
        if fact not in self.understood:
            self.understood.append(fact)

    def skip(self, what: str, count: int, example: str = "") -> None:
        if count:
            self.counts[what] += count
            self._examples.setdefault(what, example)

    @property
    def skipped(self) -> list[str]:
        return [
            f"{what}: {count:,}" + (f" ({self._examples[what]})" if self._examples[what] else "")
            for what, count in self.counts.items()
        ]


def ambiguous(problem: str, choices: list[str]) -> UserError:
    """Each choice is an option, a colon, and what it leads to."""
    return UserError(f"{problem}. The choices are:\n  " + "\n  ".join(choices))


def some(names: list[str], most: int = 5) -> str:
    """List a few names, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
