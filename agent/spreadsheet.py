"""Text in a CSV file, which a spreadsheet must take as text."""


def cell(text: str) -> str:
    """Quote a name as CSV needs, and keep a spreadsheet from running it as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    if any(mark in text for mark in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
