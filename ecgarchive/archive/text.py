"""Text from uploaded files, made fit for any database."""

import re

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def storable(text: str) -> str:
    """PostgreSQL refuses NUL and lone surrogates. The blob keeps the text as it was."""
    return _UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", text)
