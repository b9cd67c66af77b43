"""The sections in the side bar, and the tabs of each."""

from typing import NamedTuple


class Tab(NamedTuple):
    label: str
    path: str
    admin_only: bool = False


class Section(NamedTuple):
    """`per_tenant` is whether its pages show one tenant, and so offer to switch."""

    label: str
    icon: str
    tabs: tuple[Tab, ...]
    per_tenant: bool = True


class Menu(NamedTuple):
    sections: list[Section]
    section: Section
    tab: Tab


def _alone(label: str, icon: str, path: str, per_tenant: bool = True) -> Section:
    return Section(label, icon, (Tab(label, path),), per_tenant)


_COMMON = (
    _alone("Dashboards", "chart", "/dashboards", per_tenant=False),
    _alone("Dead letters", "inbox", "/dead-letters", per_tenant=False),
    Section(
        "Settings",
        "sliders",
        (
            Tab("Your account", "/settings/account"),
            Tab("Operators", "/settings/operators", admin_only=True),
            Tab("Tokens", "/settings/tokens", admin_only=True),
            Tab("Brand and Grafana", "/settings/appearance", admin_only=True),
            Tab("Configuration", "/settings/configuration", admin_only=True),
        ),
    ),
)
_SECTIONS = {
    "site": (
        _alone("Overview", "pulse", ""),
        Section(
            "Tracking",
            "box",
            (
                Tab("Stock", "/tracking"),
                Tab("Baskets", "/tracking/baskets"),
                Tab("Loads", "/tracking/loads"),
                Tab("Outstanding", "/tracking/outstanding"),
                Tab("Exceptions", "/tracking/exceptions"),
                Tab("Readers", "/tracking/readers"),
            ),
        ),
        Section(
            "Beacons",
            "radio",
            (
                Tab("Businesses", "/beacons"),
                Tab("Hardware", "/beacons/hardware"),
                Tab("Shards", "/beacons/shards"),
            ),
        ),
        Section(
            "Energy",
            "bolt",
            (
                Tab("Sites", "/energy"),
                Tab("Meters", "/energy/meters"),
                Tab("Gaps", "/energy/gaps"),
                Tab("Conflicts", "/energy/conflicts"),
                Tab("Anomalies", "/energy/anomalies"),
                Tab("Corrections", "/energy/corrections"),
                Tab("Imports", "/energy/imports"),
                Tab("Hub link", "/energy/link"),
            ),
        ),
        Section(
            "Cost",
            "receipt",
            (
                Tab("Bills", "/energy/bills"),
                Tab("Demand", "/energy/demand"),
                Tab("Rates", "/energy/rates"),
            ),
        ),
        *_COMMON,
    ),
    # A hub has no sites of its own: its energy pages are reached from a customer.
    "hub": (
        _alone("Fleet", "pulse", "", per_tenant=False),
        _alone("Customers", "people", "/customers", per_tenant=False),
        _alone("Batches", "layers", "/batches", per_tenant=False),
        *_COMMON,
    ),
}


def menu(mode: str, path: str, is_admin: bool) -> Menu:
    """The current tab is the one with the longest path that this page's path starts with."""
    sections = [
        section._replace(tabs=tuple(t for t in section.tabs if is_admin or not t.admin_only))
        for section in _SECTIONS[mode]
    ]
    if mode == "hub" and path.startswith("/energy"):
        path = "/customers"
    section, tab = max(
        ((s, t) for s in sections for t in s.tabs if f"{path}/".startswith(f"{t.path}/")),
        key=lambda found: len(found[1].path),
    )
    return Menu(sections, section, tab)
