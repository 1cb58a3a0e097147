"""The server of a review: it listens on loopback, needs a secret key, and serves no files.

It has one thread, so decisions are made one after another, and Ctrl-C lets the last one end.
"""

import hmac
import logging
import re
from collections.abc import Callable
from typing import Any

import cattrs
from tornado import escape, web

from ..errors import BusyError, DualresError, UnseenError
from ..exam.approval import findings_warning
from ..exam.review import REVIEW_COMMAND, Review, Seen

#: The Host headers that are answered. Any other may come from a foreign page.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")
#: The headers of every answer.
_HEADERS = {
    "Cache-Control": "no-store",  # The page names the patient.
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
}
#: The status of these errors: Locked and Conflict. Any other refusal is 422.
_HTTP_STATUS = {BusyError: 423, UnseenError: 409}


class _Guarded(web.RequestHandler):
    """Answers nobody but a page of our own that has the key."""

    @property
    def review(self) -> Review:
        return self.settings["review"]

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        host = self.request.headers.get("Host", "")
        is_own_origin = self.request.headers.get("Origin") in (None, f"http://{host}")
        key = self.request.query_arguments.get("key", [b""])[0]
        has_key = hmac.compare_digest(key, self.settings["key"].encode())
        if not (_LOOPBACK_HOST.fullmatch(host) and is_own_origin and has_key):
            raise web.HTTPError(403)

    def log_exception(self, kind: Any, error: Any, traceback: Any) -> None:
        """Log a bug without the request's address, which has the key."""
        if not isinstance(error, DualresError | web.HTTPError):
            logging.getLogger(__name__).error("A request failed.", exc_info=error)

    def write_error(self, status_code: int, **about: Any) -> None:
        error = about.get("exc_info", (None, None))[1]
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        if isinstance(error, DualresError):
            self.set_status(_HTTP_STATUS.get(type(error), 422))
            self.write(str(error).encode("utf-8", "replace"))
        elif status_code == 403:
            self.write("Open the whole address that `dualres review` printed, with its key.")
        else:
            self.write(f"The request failed ({status_code}); see the terminal of `dualres review`.")


class _Unknown(_Guarded):
    def prepare(self) -> None:
        super().prepare()
        raise web.HTTPError(404)


class _Page(_Guarded):
    def get(self) -> None:
        self.write(self.review.page(has=set(self.get_query_argument("has", "").split(","))))


class _Pdf(_Guarded):
    def get(self) -> None:
        self.set_header("Content-Type", "application/pdf")
        self.write(self.review.pdf())


class _Standing(_Guarded):
    """Tells an open page whether the results have changed, and which command has the lock."""

    def get(self) -> None:
        folder = self.review.folder()
        holder = folder.holder or ""
        if holder.startswith(f"`{REVIEW_COMMAND}`"):
            holder = ""
        self.write({"standing": Seen.of(folder).standing, "holder": holder})


class _Decision(_Guarded):
    """Takes a decision as a form, whose field "wish" is JSON. A lesion's files come beside that."""

    def _decision(self, fields: dict[str, Any], seen: Seen) -> Callable[[], str]:
        """Parse a request, and return the call that carries it out.

        Parsing is separate from the call so that only a malformed request is answered with 400.
        """
        review = self.review

        def given(name: str, kind: Any) -> Any:
            return cattrs.structure(fields[name], kind)

        match fields["action"]:
            case "threshold":
                key = given("key", str)
                k1 = given("k1", float)
                return lambda: review.set_threshold(seen, key, k1)
            case "reject" | "accept" as action:
                key = given("key", str)
                number = given("number", int)
                return lambda: review.edit_area(seen, key, number, reject=action == "reject")
            case "lesion":
                keys = given("keys", list[str])
                files = {file.filename: file.body for file in self.request.files["lesion"]}
                return lambda: review.give_lesion(seen, keys, files)
            case "findings":
                text = given("text", str)
                maps = given("maps", str)
                return lambda: review.set_findings(seen, text, maps, bool(fields.get("continues")))
            case "undo":
                return lambda: review.undo(seen)
            case "approve":
                name = given("name", str)
                return lambda: review.approve(seen, name)
        raise LookupError(fields["action"])

    def post(self) -> None:
        try:
            fields = escape.json_decode(self.get_body_argument("wish"))
            seen = cattrs.structure(fields["seen"], Seen)
            decide = self._decision(fields, seen)
        except (ValueError, LookupError, TypeError, cattrs.BaseValidationError):
            raise web.HTTPError(400) from None
        had_seen_all = Seen.of(self.review.folder()).shown == seen.shown
        message = decide()
        self.settings["on_decision"](message, fields["action"] == "approve")
        folder = self.review.folder()
        warning = findings_warning(folder) if fields["action"] == "findings" else ""
        answer = {"message": message, "warning": warning, "hadSeenAll": had_seen_all}
        self.write(answer | vars(Seen.of(folder)))


def application(
    review: Review, key: str, on_decision: Callable[[str, bool], None]
) -> web.Application:
    """Return the Tornado application of a review, which answers only requests with the ``key``.

    ``on_decision`` gets each decision's sentence, and whether the decision has already renewed the
    page and the PDF.
    """
    routes = {"/": _Page, "/pdf": _Pdf, "/standing": _Standing, "/decide": _Decision}
    return web.Application(
        [web.url(path, handler) for path, handler in routes.items()],
        default_handler_class=_Unknown,
        log_function=lambda handler: None,
        review=review,
        key=key,
        on_decision=on_decision,
    )
