"""Progress on stderr and the summary on stdout."""

import json
import logging
import math
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# A batch log gets a line for each of the first steps, and after that one in so many seconds.
_FIRST_STEPS = 60
_LOG_SECONDS = 5.0


class _Progress(logging.StreamHandler):
    """A record with the attribute `step` is one line that rewrites itself on a terminal."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._terminal = sys.stderr.isatty()
        self._line_open = False
        self._steps_seen, self._last_line = 0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if not hasattr(record, "step"):
            self.end_line()
            self.stream.write(text + "\n")
        elif self._terminal:
            self.stream.write(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K")
            self._line_open = True
        else:
            self._steps_seen += 1
            if self._steps_seen <= _FIRST_STEPS or time.monotonic() > self._last_line + _LOG_SECONDS:
                self.stream.write(text + "\n")
                self._last_line = time.monotonic()
        self.flush()

    def end_line(self) -> None:
        if self._line_open:
            self.stream.write("\n")
        self._line_open = False


@contextmanager
def log_to_stderr(speaks: bool, quiet: bool) -> Iterator[None]:
    logger = logging.getLogger("parric")
    handler = _Progress() if speaks else logging.NullHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        if isinstance(handler, _Progress):
            handler.end_line()
        logger.removeHandler(handler)
        logger.setLevel(level)


def print_summary(summary: Mapping[str, Any], as_json: bool) -> None:
    plain = _plain(summary)
    if as_json:
        print(json.dumps(plain, allow_nan=False), flush=True)
        return
    lines = list(_lines(plain, ""))
    width = max((len(name) for name, _ in lines), default=0)
    text = "".join(f"{name:<{width}}  {value}".rstrip() + "\n" for name, value in lines)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)


def _plain(value: Any) -> Any:
    """What JSON can hold: a complex number becomes [real, imaginary], and NaN or infinity null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _lines(summary: Mapping[str, Any], indent: str) -> Iterator[tuple[str, str]]:
    for key, value in summary.items():
        if isinstance(value, Mapping):
            yield indent + key, ""
            yield from _lines(value, indent + "  ")
        elif value is not None:
            yield indent + key, _text(key, value)


def _text(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(f"({_text(key, item)})" if isinstance(item, list) else _text(key, item) for item in value)
    if isinstance(value, float):
        rough = any(word in key for word in ("seconds", "residual", "error", "condition", "estimate"))
        return f"{value:.3g}" if rough else f"{value:.11g}"
    return str(value)
