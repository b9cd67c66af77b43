"""Walks every route of the OpenAPI document, on the demo's data."""

import re
from typing import NamedTuple

import pytest

from waypost.api.app import create_app

pytestmark = pytest.mark.parametrize("mode", ["site", "hub"])

COVERED_BY = {
    "resolve": {"resolve", "read", "admin"},
    "ingest": {"ingest", "admin"},
    "read": {"read", "admin"},
    "admin": {"admin"},
}
NAMES = """
    select name from beacon.businesses union select name from beacon.service_points
    union select location from tracking.stock union select epc from tracking.assets
    union select device from iot.reader_health union select load_number from tracking.loads
    union select site from metering.sites union select device from metering.devices
    union select name from fleet.customers union select hardware_id from beacon.hardware_health
"""


class Route(NamedTuple):
    method: str
    path: str
    operation: dict
    shapes: dict

    def __repr__(self):
        return f"{self.method} {self.path}"

    @property
    def scope(self):
        """None where a customer's push token is wanted, and no API token will do."""
        ways = self.operation.get("security", [])
        return next((way["token"][0] for way in ways if "token" in way), None)

    def send(self, http, ids, token=None):
        """A well-formed request that names the things in `ids`."""
        parameters = self.operation.get("parameters", [])
        query = {
            p["name"]: ids[p["name"]]
            for p in parameters
            if p["in"] == "query" and p.get("required")
        }
        body = self.operation.get("requestBody", {}).get("content", {}).get("application/json")
        headers = {"X-Batch-Type": "devices"}
        if token:
            headers |= {"Authorization": f"Bearer {token}", "X-Customer-Token": token}
        content = self._example(body["schema"], ids) if body else None
        return http.request(
            self.method, self.path.format(**ids), params=query, json=content, headers=headers
        )

    def _example(self, schema, ids):
        if "$ref" in schema:
            return self._example(self.shapes[schema["$ref"].split("/")[-1]], ids)
        if "oneOf" in schema:
            return self._example(schema["oneOf"][0], ids)
        if "enum" in schema:
            return schema["enum"][0]
        if "items" in schema:
            return [self._example(schema["items"], ids)]
        if "properties" in schema:
            return {
                name: ids[name] if name in ids else self._example(field, ids)
                for name, field in schema["properties"].items()
                if name in ids or name in schema["required"]
            }
        return {"string": "intruder", "integer": 1, "number": 1}.get(
            schema.get("type"), ids["rows"]
        )


@pytest.fixture
def routes(demo):
    document = demo.http.get("/docs/openapi.json").json()
    return [
        Route(method.upper(), path, operation, document["components"]["schemas"])
        for path, item in document["paths"].items()
        for method, operation in item.items()
        if not path.startswith("/health")
    ]


@pytest.fixture
def ids(demo):
    """What the demo's tenant has, under the names that routes give it."""

    def first(query, otherwise):
        return next(iter(demo.db.rows(f"{query} order by 1 limit 1")), otherwise)

    epc, load_id = first("select epc, load_id from tracking.trips where load_id > 0", ("AAAA", 1))
    device, site, meter = demo.db.row(
        "select device, site, uuid::text from metering.devices order by 1 limit 1"
    )
    mac, uuid, major, minor, point = first(
        "select hardware_id, uuid::text, major, minor, service_point_id"
        " from beacon.hardware_health",
        ("02:00:00:00:00:01", meter, 1, 1, 1),
    )
    return {
        "business_id": 1,
        "BusinessID": 1,
        "point_id": point,
        "ServicePointID": point,
        "hardware_id": mac,
        "HardwareId": mac,
        "UUID": uuid,
        "uuid": uuid,
        "Major": major,
        "major": major,
        "Minor": minor,
        "epc": epc,
        "load_id": load_id,
        "correction_id": 1,
        "import_id": 1,
        "alert_id": 1,
        "silence_id": 1,
        "rule": "silent_meter",
        "webhook": "wms",
        "reason": "a test",
        "location": "Dock",
        "tariff": "Business",
        "series": "day-ahead",
        "device": device,
        "site": site,
        "device_id": meter,
        "time_zone": "Asia/Tokyo",
        "code": "DEMO0001",
        "since": "2026-01-01",
        "until": "2026-01-02",
        "rows": [
            {
                "Id": meter,
                "Name": "intruder",
                "device": device,
                "epc": epc,
                "time": 1772439330,
                "voltage_v": 1,
            }
        ],
    }


def fingerprint(db, tenant):
    """Of every row that the tenant has, in any table."""
    tables = db.column("""
        select attrelid::regclass::text from pg_attribute join pg_class c on c.oid = attrelid
        where attname = 'tenant_id' and relkind = 'r'
    """)
    query = "select md5(string_agg(t::text, '' order by t::text)) from {} t where tenant_id = %s"
    tenant_id = db.value("select core._tenant_id(%s)", tenant)
    return {table: db.value(query.format(table), tenant_id) for table in tables}


def assert_problem(answer, status, route):
    assert answer.status_code == status, (route, answer.text)
    assert answer.json().keys() == {"error", "message", "hint"}, route


def test_no_json_route_is_missing_from_the_document(mode):
    app = create_app("", mode)
    served = {r.path_format for r in app.routes if r.path.startswith(("/api", "/v1", "/health"))}
    assert served <= app.openapi_schema.paths.keys()


def test_each_is_typed_and_refuses_a_missing_or_revoked_token_and_a_wrong_scope(demo, routes, ids):
    revoked = demo.db.token("admin")
    demo.db.execute(
        "select core.revoke_token('default', token_id) from core.list_tokens('default')"
    )
    tokens = {scope: demo.db.token(scope) for scope in COVERED_BY}
    assert len(routes) > 50
    for route in routes:
        assert route.operation["description"], route
        for status, answer in route.operation["responses"].items():
            typed = [body.get("schema") for body in answer.get("content", {}).values()]
            assert status in ("204", "304") or (typed and all(typed)), (route, status)
        for token in (None, "nonsense", revoked):
            assert_problem(route.send(demo.http, ids, token), 401, route)
        for scope in tokens.keys() - COVERED_BY.get(route.scope, set()):
            assert_problem(
                route.send(demo.http, ids, tokens[scope]), 403 if route.scope else 401, route
            )


def test_none_shows_or_changes_another_tenants_data(demo, routes, ids, mode):
    db = demo.db
    push_token = db.value("select fleet.register_customer('other', 'x')") if mode == "hub" else None
    token = db.token("admin", db.value("select core.create_tenant('other')"))
    secrets = set(db.column(NAMES)) - {"x", *map(str, ids.values())}
    pattern = re.compile("|".join(rf'"{re.escape(name)}"' for name in secrets))
    owner = db.token("admin", demo.tenant)
    reads = [route for route in routes if route.method == "GET" or "/resolve_" in route.path]
    shown = [route for route in reads if pattern.search(route.send(demo.http, ids, owner).text)]
    assert len(shown) >= (20 if mode == "site" else 4), "the owner does see these names"

    before = fingerprint(db, demo.tenant)
    for route in reads + [route for route in routes if route not in reads]:
        answer = route.send(demo.http, ids, token if route.scope else push_token)
        assert answer.status_code < 500, (route, answer.text)
        assert not pattern.search(answer.text), route
    assert fingerprint(db, demo.tenant) == before
    unnamed = "select action from core.list_audit('other') where actor !~ '^(token |waypost$)'"
    assert db.column(unnamed) == []
