"""Every panel's query, run as Grafana would run it: by an analyst, on the demo's data."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.db import Db
from tests.support.system import ROOT


def expand(query, customer):
    until = datetime.now(UTC)
    since = until - timedelta(days=7)
    query = re.sub(r"\$__timeFilter\((\w+)\)", r"\1 between $__timeFrom() and $__timeTo()", query)
    query = query.replace("$__timeFrom()", f"'{since}'").replace("$__timeTo()", f"'{until}'")
    return query.replace("${customer:sqlstring}", f"'{customer}'")


@pytest.mark.parametrize(
    ("mode", "name"),
    [("hub", "fleet-overview"), ("hub", "customer-drilldown"), ("site", "customer-drilldown")],
)
def test_every_panel_has_data(demo, mode, name):
    dashboard = json.loads((ROOT / f"deploy/grafana/dashboards/{name}.json").read_text())
    assert dashboard["uid"] == name
    login = f"grafana_{mode}_{name.replace('-', '_')}"
    demo.db.execute(f"create role {login} login in role waypost_analyst")
    demo.db.execute("select core.grant_tenant(%s, '*')", login)
    with Db(demo.db.url.replace("waypost@", f"{login}@")) as analyst:
        for variable in dashboard["templating"]["list"]:
            assert analyst.column(variable["query"])[0] == demo.tenant
        for panel in dashboard["panels"]:
            (target,) = panel["targets"]
            rows = analyst.dicts(expand(target["rawSql"], demo.tenant))
            if (mode, panel["title"]) != ("site", "Batches from a site"):
                assert any(value is not None for row in rows for value in row.values()), panel
            if target["format"] == "time_series":
                assert isinstance(rows[0]["time"], datetime), panel["title"]
