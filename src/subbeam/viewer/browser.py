"""Whether to open the page without being asked."""

import os
import sys


def at_a_desktop() -> bool:
    """Without a desktop, a text browser would take over the terminal. Without a terminal, nobody is there."""
    has_screen = sys.platform in ("darwin", "win32") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
    return has_screen and sys.stderr.isatty()
