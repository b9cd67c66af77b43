"""What a page or a form asks of an operator. It says so in its route's `opt`, or its router's.

`role` is "viewer" for a page and "admin" for a form, unless it is given. None means that nobody
need be signed in. `reach` is one of those of console._reaches. It is "installation" unless it is
given, so a new page is closed to limited operators until it keeps to their tenants.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

OPEN = {"role": None}
OWN_ACCOUNT = {"role": "viewer", "reach": "account"}
ONE_TENANT = {"reach": "tenant"}
INSTALLATION = {"reach": "installation"}
ADMIN = {"role": "admin"}


class Needs(NamedTuple):
    role: str | None
    reach: str


def needs(opt: Mapping[str, Any], method: str) -> Needs:
    role = opt.get("role", "admin" if method == "POST" else "viewer")
    return Needs(role, opt.get("reach", "installation"))
