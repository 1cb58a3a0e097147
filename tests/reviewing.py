"""`dualres review` as a process, and a reader in its page."""

import signal
import subprocess
from contextlib import contextmanager
from functools import partial

from tests import synthetic as syn
from tests.browser import wait_until_drawn


@contextmanager
def served(out, *options, by=signal.SIGINT):
    """The address of a review, which is then ended ``by`` a signal."""
    line = [syn.program("dualres"), "review", out, "--no-browser", *map(str, options)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and so would its server.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(line, **pipes, preexec_fn=heed) as server:
        try:
            address = server.stdout.readline().strip()
            assert address, server.stderr.read()
            yield address
        finally:
            server.send_signal(by)
            printed = "".join(server.communicate(timeout=120))
    assert "Traceback" not in printed, printed
    assert by != signal.SIGINT or server.returncode == 0


@contextmanager
def deciding(page):
    """Wait until the decision that the block makes has been answered, and the page is renewed."""
    with page.expect_response(lambda answer: "/decide" in answer.url, timeout=120_000):
        yield
    page.wait_for_selector("body:not([data-busy])", timeout=120_000)
    wait_until_drawn(page)


def alarm(page):
    return page.inner_text(".alarm span") if page.is_visible(".alarm") else ""


def approve(page, name):
    page.click("#approve")
    page.fill("[name=approver]", name)
    with deciding(page):
        page.keyboard.press("Enter")
