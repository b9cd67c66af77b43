"""The console as a browser without scripts sees it."""

import csv
import html
import io
import re
from dataclasses import dataclass, field
from html.parser import HTMLParser
from urllib.parse import parse_qs, urlsplit

import httpx

PASSWORD = "correct horse battery"


class Console(httpx.Client):
    """Paths are below /console, unless they start with it."""

    def __init__(self, url, **options):
        super().__init__(base_url=url, trust_env=False, timeout=60, **options)

    def open(self, path="", **query):
        address = path if path.startswith("/console") else f"/console{path}"
        return self.get(address, params=query or None, follow_redirects=True)

    def csrf(self, path="/settings/account"):
        return re.search(r'name="csrf" value="(\w+)"', self.open(path).text)[1]

    def submit(self, path, **fields):
        return self.post(f"/console{path}", data={"csrf": self.csrf()} | fields)

    def fill(self, page, path, having=None, **typed):
        """Fills in the first form on a page that posts to a path and has these values."""
        form = next(
            form
            for form in forms_in(self.open(page).text)
            if form.path == path and (having or {}).items() <= form.values.items()
        )
        assert typed.keys() <= form.kinds.keys()
        return self.post(form.address, data=form.values | typed)

    def did(self, page, path, having=None, **typed):
        """The text of the page that an accepted form leads to."""
        answer = self.fill(page, path, having, **typed)
        assert answer.status_code in (200, 303), problem_in(answer)
        return text_of(self.get(answer.headers["location"]) if answer.is_redirect else answer)

    def sign_in(self, name, password=PASSWORD, **more):
        fields = {"csrf": self.csrf("/sign-in"), "name": name, "password": password}
        return self.post("/console/sign-in", data=fields | more)

    @property
    def signed_in(self):
        return self.get("/console").status_code == 200

    def export(self, path, **query):
        answer = self.open(path, format="csv", **query)
        assert answer.headers["content-type"].startswith("text/csv"), answer.text
        return list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))

    def crawl(self, exports=True, start="/console"):
        """One answer for each kind of address that links lead to."""
        waiting, kinds, answers = [start], set(), {}
        while waiting:
            kind = kind_of(address := waiting.pop(0))
            if kind not in kinds and (exports or "format=csv" not in address):
                kinds.add(kind)
                answers[address] = self.get(address)
                waiting += links(answers[address].text)
        return answers


def kind_of(address):
    """An address without its ids, and with only the names of its parameters but for the range."""
    parts = urlsplit(address)
    query = parse_qs(parts.query)
    query.pop("tenant", None)
    names = [f"days={query[name][0]}" if name == "days" else name for name in sorted(query)]
    return " ".join([re.sub(r"/[0-9A-F]+(?=/|$)", "/N", parts.path), *names])


def links(page, marked=""):
    found = re.findall(rf'<a [^>]*?{marked}[^>]*?href="(/console[^"]*)"', page)
    return [html.unescape(address) for address in found]


@dataclass
class Form:
    """`values` are what a browser sends if nothing is typed. `kinds` has each control's type."""

    address: str
    values: dict = field(default_factory=dict)
    kinds: dict = field(default_factory=dict)

    @property
    def path(self):
        return urlsplit(self.address).path.removeprefix("/console")


class _Forms(HTMLParser):
    def __init__(self):
        super().__init__()
        self.found, self.form, self.name, self.in_text = [], Form(""), None, False

    def handle_starttag(self, tag, attributes):
        given, form = dict(attributes), self.form
        if tag == "form":
            self.form = Form(given.get("action"))
            self.found += [self.form] * (given.get("method") == "post")
        elif tag in ("input", "select", "textarea", "button") and "name" in given:
            self.name, self.in_text = given["name"], tag == "textarea"
            kind = form.kinds[self.name] = given.get("inputmode") or given.get("type", tag)
            if kind not in ("select", "button", "checkbox") or "checked" in given:
                form.values[self.name] = given.get("value", "")
        elif tag == "option" and ("selected" in given or self.name not in form.values):
            form.values[self.name] = given.get("value")

    def handle_data(self, text):
        if self.in_text:
            self.form.values[self.name] += text

    def handle_endtag(self, tag):
        self.in_text = False


def forms_in(page):
    parser = _Forms()
    parser.feed(page)
    return parser.found


def problem_in(answer):
    found = re.search(r"data-problem>.*?<span><b>(.*?)</b>(.*?)</span>", answer.text, re.DOTALL)
    return html.unescape(found[1] + found[2]) if found else None


def text_of(answer):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", answer.text)).split())
