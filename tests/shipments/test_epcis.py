"""The EPCIS 2.0 export. WAYPOST_TEST_EPCIS_SCHEMA names a copy of GS1's JSON schema."""

import json
import os
from pathlib import Path

import jsonschema
import pytest

from tests.shipments.site import at, lines

GRAI, RAW = "3316451F8C00050000000001", "AA02"
SSCC = "095212340000000013"
IDS = "urn:waypost:default:"


@pytest.fixture
def site(site):
    site.manifest(lines("L/1", at(2), SSCC, "S 2", destination="Café #1"))
    site.pack(f"(00){SSCC}", at(0), GRAI)
    site.pack("S 2", at(0, 5), RAW)
    site.read("out", at(2), GRAI, RAW)
    site.read("in", at(20), GRAI)
    return site


def export(site, *span):
    return site.call("tracking.export_epcis", *span)[0]


def test_a_round_trip_as_events(site):
    document = export(site)
    assert (document["type"], document["schemaVersion"]) == ("EPCISDocument", "2.0")
    events = document["epcisBody"]["eventList"]
    assert [(e["type"][0], e["action"], e["bizStep"], e["disposition"]) for e in events] == [
        ("A", "ADD", "packing", "in_progress"),
        ("A", "ADD", "packing", "in_progress"),
        ("O", "OBSERVE", "arriving", "in_progress"),
        ("O", "OBSERVE", "shipping", "in_transit"),
        ("O", "OBSERVE", "arriving", "in_progress"),
        ("O", "OBSERVE", "receiving", "returned"),
        ("A", "DELETE", "unpacking", "in_progress"),
    ]
    assert len({event.pop("eventID") for event in events}) == 7
    assert [e["parentID"] for e in events[:2]] == [
        f"https://id.gs1.org/00/{SSCC}",
        f"{IDS}oblpn:S%202",
    ]
    assert events[3] == {
        "type": "ObjectEvent",
        "eventTime": "2026-03-02T06:00:00.000000Z",
        "eventTimeZoneOffset": "+00:00",
        "action": "OBSERVE",
        "epcList": [site.view("tracking.assets", "epc_uri")[0], "urn:epc:raw:16.xAA02"],
        "bizStep": "shipping",
        "disposition": "in_transit",
        "readPoint": {"id": f"{IDS}location:Door%201"},
        "bizTransactionList": [
            {"type": "desadv", "bizTransaction": f"{IDS}load:L%2F1:20260302T060000Z"}
        ],
        "destinationList": [
            {"type": "location", "destination": f"{IDS}destination:Caf%C3%A9%20%231"}
        ],
    }


def test_ranges_add_up_and_every_way_out_agrees(site, api, cli):
    whole = export(site)["epcisBody"]
    parts = [export(site, *span)["epcisBody"]["eventList"] for span in [(None, at(2)), (at(2),)]]
    assert (len(parts[0]), parts[0] + parts[1]) == (2, whole["eventList"])
    assert api("read").get("/api/epcis").json()["epcisBody"] == whole
    assert json.loads(cli("export", "epcis").stdout)["epcisBody"] == whole
    empty = cli("export", "epcis", "--since", "2026-04-01T00:00Z")
    assert json.loads(empty.stdout)["epcisBody"] == {"eventList": []}


@pytest.mark.parametrize("base", ["", "https://example.com/id/"])
def test_it_is_valid_against_gs1s_schema(site, base):
    if not (path := os.environ.get("WAYPOST_TEST_EPCIS_SCHEMA")):
        pytest.skip("needs GS1's EPCIS-JSON-Schema.json, named by WAYPOST_TEST_EPCIS_SCHEMA")
    site.set("tracking.epcis_base_uri", base)
    site.manifest(lines("L2", at(50), "S3", status="shipped"))
    site.pack("S3", at(48), RAW)
    site.correct("return_basket", epc=RAW)
    site.read("out", at(70), GRAI)
    formats = jsonschema.FormatChecker()
    assert {"uri", "date-time"} <= formats.checkers.keys()
    schema = jsonschema.Draft7Validator(json.loads(Path(path).read_text()), format_checker=formats)
    document = export(site)
    schema.validate(document)
    document["epcisBody"]["eventList"][0]["childEPCs"] = ["no uri"]
    assert not schema.is_valid(document)
