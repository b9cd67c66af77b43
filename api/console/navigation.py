"""The sections in the side bar, and the tabs of each."""

from collections.abc import Callable
from typing import NamedTuple


class Tab(NamedTuple):
    label: str
    path: str


class Section(NamedTuple):
    label: str
    icon: str
    tabs: list[Tab]


class Menu(NamedTuple):
    sections: list[Section]
    section: Section
    tab: Tab


def _section(label: str, icon: str, root: str, tabs: dict[str, str] | None = None) -> Section:
    paths = tabs or {label: ""}
    return Section(label, icon, [Tab(name, root + path) for name, path in paths.items()])


_ALERTS = {"Alerts": "", "Rules": "/rules", "Channels": "/channels", "Webhooks": "/webhooks"}
_TRACKING = {
    "Stock": "",
    "Baskets": "/baskets",
    "Loads": "/loads",
    "Manifests": "/manifests",
    "Outstanding": "/outstanding",
    "Exceptions": "/exceptions",
    "Corrections": "/corrections",
    "Readers": "/readers",
    "Raw reads": "/reads",
}
_BEACONS = {"Businesses": "", "Hardware": "/hardware", "Shards": "/shards"}
_ENERGY = {
    "Sites": "",
    "Meters": "/meters",
    "Gaps": "/gaps",
    "Conflicts": "/conflicts",
    "Anomalies": "/anomalies",
    "Corrections": "/corrections",
    "Imports": "/imports",
    "Hub link": "/link",
}
_COST = {"Bills": "/bills", "Demand": "/demand", "Rates": "/rates"}
_MESSAGES = {"Routes": "/routes", "Mappings": "/mappings", "Try a message": "/try"}
_SETTINGS = {
    "Your account": "/account",
    "Operators": "/operators",
    "Tokens": "/tokens",
    "Tenants": "/tenants",
    "Tenant settings": "/values",
    "Brand and Grafana": "/appearance",
    "Configuration": "/configuration",
    "Audit trail": "/audit",
}
_SECTIONS = [
    _section("Overview", "pulse", ""),
    _section("Alerts", "bell", "/alerts", _ALERTS),
    _section("Customers", "people", "", {"Customers": "/customers", "Cost": "/costs"}),
    _section("Batches", "layers", "/batches"),
    _section("Tracking", "box", "/tracking", _TRACKING),
    _section("Beacons", "radio", "/beacons", _BEACONS),
    _section("Energy", "bolt", "/energy", _ENERGY),
    _section("Cost", "receipt", "/energy", _COST),
    _section("Dashboards", "chart", "/dashboards"),
    _section("Messages", "route", "/messages", _MESSAGES),
    _section("Dead letters", "inbox", "/dead-letters"),
    _section("Settings", "sliders", "/settings", _SETTINGS),
]


def menu(path: str, is_offered: Callable[[str], bool]) -> Menu:
    """The current tab is the one with the longest path that this page's path starts with."""
    sections = [s._replace(tabs=[t for t in s.tabs if is_offered(t.path)]) for s in _SECTIONS]
    sections = [section for section in sections if section.tabs]
    tabs = [(section, tab) for section in sections for tab in section.tabs]
    section, tab = max(
        (found for found in tabs if f"{path}/".startswith(f"{found[1].path}/")),
        key=lambda found: len(found[1].path),
        default=(_SECTIONS[0], _SECTIONS[0].tabs[0]),
    )
    return Menu(sections, section, tab)
