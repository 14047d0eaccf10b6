"""Finds installed fonts for characters that Matplotlib's own font lacks, such as Chinese and Japanese ones."""

import contextlib
import functools
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from jqpso._checks import warn

USUAL = "DejaVu Sans"


def families_for(texts: Iterable[str]) -> list[str]:
    """Return the usual font, and then those that have the other characters of some texts. Warn once if none has."""
    return list(_families(frozenset(ord(c) for text in texts for c in text if c.isprintable() and not c.isascii())))


@functools.cache
def _families(characters: frozenset[int]) -> tuple[str, ...]:
    missing, families = set(characters), [USUAL]
    missing -= FT2Font(font_manager.findfont(USUAL)).get_charmap().keys() if missing else set()
    # Matplotlib's own list of fonts is cached, and lacks those that were installed later.
    for path in sorted(font_manager.findSystemFonts() if missing else (), key=_preference):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            if (font := FT2Font(path)).scalable and (found := missing & font.get_charmap().keys()):
                font_manager.fontManager.addfont(path)
                missing -= found
                families.append(font.family_name)
        if not missing:
            return tuple(families)
    if missing:
        shown = "".join(map(chr, sorted(missing)[:12]))
        warn(f"No installed font has {shown}, so the figures show boxes for them. Install one, such as Noto Sans CJK.")
    return tuple(families)


def _preference(path: str) -> tuple[bool, bool, str]:
    return any(style in path for style in ("Bold", "Italic", "Oblique", "Light")), "Sans" not in path, path
