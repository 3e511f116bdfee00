"""A report as Chromium draws it."""

import re
import subprocess

_FLAGS = "--headless --no-sandbox --disable-gpu --disable-background-networking --disable-component-update"


def drawn(chromium, page, folder):
    """The page once its scripts have run, without them."""
    command = [chromium, *_FLAGS.split(), f"--user-data-dir={folder / 'browser'}", "--virtual-time-budget=5000"]
    result = subprocess.run(
        [*command, "--dump-dom", page.as_uri()], capture_output=True, text=True, check=True, timeout=120
    )
    return re.sub(r"(?s)<script>.*?</script>", "", result.stdout)
