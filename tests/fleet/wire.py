"""A client that knows only the hub's documented contract."""

import json

import httpx

SITE_ID = "0b0e6a52-3d0c-4f6e-9a43-5d1f7c2a9e01"
METER_ID = "7c9e6679-7425-40de-944b-e07fc1f90ae7"
SITE = {"Id": SITE_ID, "Name": "Plant", "Address": "Quay 1", "IsActive": True, "MunicipalityId": 7}
METER = {"Id": METER_ID, "SiteId": SITE_ID, "Name": "Oven", "ExternalId": "m1", "IsActive": True}


def reading(minute, kwh=1.0, **more):
    time = f"2024-03-04T10:{minute:02}:00.0000000+00:00"
    return {"Time": time, "DeviceId": METER_ID, "EnergyImportedKwh": kwh, **more}


class Client:
    def __init__(self, url, token):
        self.http = httpx.Client(base_url=url, trust_env=False, timeout=60)
        self.token = token

    def post(self, kind, rows, token=None, path="/api/fleet/ingest", headers=None):
        given = {
            "X-Customer-Token": self.token if token is None else token,
            "X-Batch-Type": kind,
            "X-Push-Cursor": "2024-03-04T11:00:00Z",
            "Content-Type": "application/json",
        }
        body = json.dumps(rows) if isinstance(rows, list) else rows
        return self.http.post(path, headers=given | (headers or {}), content=body)

    def status(self, token=None):
        return self.post("sites", [], token).status_code

    def introduce(self, token=None):
        for kind, row in (("sites", SITE), ("devices", METER)):
            assert self.post(kind, [row], token).json()["accepted"] == 1
