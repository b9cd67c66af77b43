"""A failure as a page."""

from urllib.parse import urlencode

from litestar import Response
from litestar.exceptions import HTTPException

from waypost.api import errors
from waypost.api.console import security
from waypost.api.console.rendering import render
from waypost.api.console.visit import Answer, Visit, redirect

_TITLES = {
    403: "Not allowed",
    404: "Not found",
    429: "Too many attempts",
    500: "Something went wrong",
    503: "The database is not answering",
}
# In place of the API's advice, which is to read its documentation.
_HINTS = {
    403: "Load the page again, with cookies allowed, and repeat it.",
    404: "Check the address, or start from the overview.",
}


def failure_page(request: security.AnyRequest, error: Exception) -> Answer:
    answer = errors.to_response(request, error)
    status, problem = answer.status_code or 500, answer.content
    if status == 401:
        return redirect(request, _sign_in_address(request))
    hint = problem.hint
    if isinstance(error, HTTPException) or "/docs" in hint:
        hint = _HINTS.get(status, "Check what you entered, and try again.")
    context = {
        "title": _TITLES.get(status, "That did not work"),
        "message": problem.message[:500],
        "hint": hint,
    }
    visit: Visit | None = request.scope.get("state", {}).get("visit")
    if visit and "role" in visit.frame:
        page = visit.page("failure" if visit.typed is None else "form", **context)
    else:
        html = render("failure_alone", visit=visit, **context)
        page = Response(html, media_type="text/html", headers=security.headers())
    page.status_code = status
    page.headers.update(answer.headers)
    return page


def _sign_in_address(request: security.AnyRequest) -> str:
    url = request.url
    wanted = f"{url.path}?{url.query}" if url.query else url.path
    returning = request.method == "GET" and wanted != security.ROOT
    return f"{security.ROOT}/sign-in" + (f"?{urlencode({'next': wanted})}" if returning else "")
