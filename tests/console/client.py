"""The console as a browser without scripts sees it."""

import csv
import html
import io
import re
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

    def crawl(self, exports=True):
        """One answer for each kind of address that links lead to."""
        waiting, kinds, answers = ["/console"], set(), {}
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
    names = [f"days={query[name][0]}" if name == "days" else name for name in sorted(query)]
    return " ".join([re.sub(r"/[0-9A-F]+(?=/|$)", "/N", parts.path), *names])


def links(page, marked=""):
    found = re.findall(rf'<a [^>]*?{marked}[^>]*?href="(/console[^"]*)"', page)
    return [html.unescape(address) for address in found]


def text_of(answer):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", answer.text)).split())
