"""Small pieces of messages. The command line needs them before anything heavy is imported."""


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
