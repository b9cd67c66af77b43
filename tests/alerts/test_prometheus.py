"""The shipped Prometheus rules are valid, fire when they should, and name real metrics."""

import re
import subprocess

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.alerts.support import evaluate, silent_meter
from tests.feed.support import move
from tests.shipments.site import Site
from tests.support.db import Db
from tests.support.system import ROOT, need

RULES = ROOT / "deploy/prometheus/rules.yaml"
# For each alert: a series, a value that is well, and one that is not.
CASES = {
    "Down": ('up{job="waypost"}', 1, 0),
    "WorkerStopped": ("waypost_worker_idle_seconds", 9, 400),
    "QueueStalled": ('waypost_queue_oldest_age_seconds{queue="q"}', 9, 400),
    "LinkDown": ("waypost_links_down", 0, 1),
    "CustomersSilent": ('waypost_customers{status="silent"}', 0, 1),
    "MetersSilent": ("waypost_silent_meters", 0, 1),
    "ReadersSilent": ('waypost_readers{status="quiet"}', 0, 1),
    "DeadLetters": ('waypost_dead_letters{state="dead"}', 0, 1),
    "DeliveriesFail": ("waypost_failing_channels", 0, 1),
    "RulesNotApplied": ("waypost_alert_evaluation_age_seconds", 30, 700),
    "Alert": ('waypost_alerts{kind="anomaly",state="open"}', 0, 1),
}


def rules():
    return yaml.safe_load(RULES.read_text())["groups"][0]["rules"]


def promtool(*arguments):
    command = [need("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_fires_with_its_cause_and_stays_until_that_ends(tmp_path):
    def case(name):
        series, well, unwell = CASES[name.removeprefix("Waypost")]
        firing = f'count(ALERTS{{alertname="{name}", alertstate="firing"}}) or vector(0)'
        return {
            "name": name,
            "interval": "1m",
            "input_series": [
                {"series": series, "values": f"{well}x20 {unwell}x200 {well}x20"},
                {"series": "waypost_failing_webhooks", "values": "0x250"},
            ],
            "promql_expr_test": [
                {"expr": firing, "eval_time": time, "exp_samples": [{"labels": "{}", "value": n}]}
                for time, n in (("19m", 0), ("40m", 1), ("220m", 1), ("230m", 0))
            ],
        }

    tests = {"rule_files": [str(RULES)], "tests": [case(rule["alert"]) for rule in rules()]}
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump(tests))
    promtool("check", "rules", "--lint-fatal", RULES)
    promtool("test", "rules", tmp_path / "tests.yaml")


def test_each_metric_and_label_that_they_name_is_served(db, api, new_database):
    silent_meter(db)
    move(Site(db), "AAAA")
    evaluate(db)
    families = text_string_to_metric_families(api("read").get("/metrics").text)
    served = {sample.name: sample.labels for family in families for sample in family.samples}
    with Db(new_database("hub")) as hub:
        hub.execute("select fleet.register_customer('C', 'C')")
        query = "select 'waypost_' || name, labels from core._scrape_metrics('default')"
        served |= dict(hub.rows(query))

    named = re.findall(r"(waypost_\w+)(\{.*?\})?", " ".join(rule["expr"] for rule in rules()))
    assert len(named) > 10
    for name, selector in named:
        assert set(re.findall(r"(\w+)[=!]", selector)) <= served[name].keys(), name
