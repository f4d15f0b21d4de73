"""Keeps secrets out of messages that repeat what a user gave.

People pass a file's text, a token or a URL with a password where a name belongs. A message that
repeated it would put it in a log.
"""

import os
import re
from collections.abc import Iterable

_HIDDEN = "<hidden>"
_WORD = re.compile(r"[A-Za-z0-9_+-]{22,}")  # A task's tokens have 22 characters or more.
_URL_SECRET = re.compile(r"(?<=:/)/?[^\s/:@]*(?::\S*)?(?=@)|[^\s/:@]+:\S+(?=@)|(?<=\?)\S+=\S+")
_PIECE = re.compile(r"[A-Za-z0-9_+-]{8,}")


def _is_text(given: str) -> bool:
    """Whether this is a file's contents, or else far too long for a name."""
    return len(given) > 1024 or (len(given) > 40 and not given.isprintable())


def _secrets_in(text: str) -> list[str]:
    """URLs' credentials and queries, and words that look random: in hex, or in both cases."""
    words = [
        word
        for word in _WORD.findall(text)
        if word.lower() != word != word.upper() or re.search("[0-9A-Fa-f]{22}", word)
    ]
    return [found.lstrip("/") for found in _URL_SECRET.findall(text) if found.lstrip("/")] + words


def conceal(text: str) -> str:
    """A short text without what looks like a secret."""
    for secret in _secrets_in(text):
        text = text.replace(secret, _HIDDEN)
    return text


def file_name(path: str) -> str:
    """How a message names a file that may not be one."""
    if os.path.lexists(path):
        return path
    return "a text given in place of a file's name" if _is_text(path) else conceal(path)


def without_arguments(message: str, arguments: Iterable[str]) -> str:
    """A failed command's message, without any secret that was among its arguments."""
    for position, argument in enumerate(arguments, 1):
        if os.path.lexists(argument):
            continue
        if _is_text(argument):
            return f"argument {position} looks like a file's contents: give the file's name"
        for secret in _secrets_in(argument):
            message = message.replace(secret, _HIDDEN)
            # A message may have cut the argument short, or split it.
            for piece in _PIECE.findall(message):
                if piece in secret:
                    message = message.replace(piece, _HIDDEN)
    return message
