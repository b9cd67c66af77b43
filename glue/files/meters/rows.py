"""From a moment's numbers to the rows that `metering.ingest` takes."""

from dataclasses import dataclass, field
from typing import Any

from waypost.files.meters.channels import ENERGY, POWER, Series
from waypost.files.meters.intervals import instant
from waypost.files.meters.trends import Trends

FIELDS = {
    "power": "active_power_kw",
    "export_power": "active_power_kw",
    "reactive_power": "reactive_power_kvar",
    "apparent_power": "apparent_power_kva",
    "power_factor": "power_factor",
    "voltage": "voltage_v",
    "frequency": "frequency_hz",
}
_ENERGY_FIELDS = {
    ("import", "register"): "energy_imported_kwh",
    ("export", "register"): "energy_exported_kwh",
    ("import", "interval"): "interval_imported_kwh",
    ("export", "interval"): "interval_exported_kwh",
}
AVERAGED = ("power_factor", "voltage", "frequency")


def field_name(role: str, kinds: dict[str, str]) -> str:
    return FIELDS.get(role) or _ENERGY_FIELDS[role, kinds[role]]


@dataclass
class RowBuilder:
    """Adds up tariffs and phases. Give it each meter's moments in order."""

    chosen: list[Series]
    kinds: dict[str, str]
    trends: Trends
    power_is_average: bool  # Over each interval, so that it gives the interval's energy.
    _registers: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._parts: dict[str, list[int]] = {}
        for number, series in enumerate(self.chosen):
            self._parts.setdefault(series.role, []).append(number)
        trends = {
            role: [self.trends.series[n] for n in parts] for role, parts in self._parts.items()
        }
        # Some portals write what flows out with a minus, in its own column or in the only one.
        self._negated = {
            role
            for role in ("export", "export_power")
            if sum(trend.negatives - trend.positives for trend in trends.get(role, ())) > 0
        }
        inward = trends.get("power" if self.power_is_average else "import", ())
        has_outward = ("export_power" if self.power_is_average else "export") in trends
        self.is_net = not has_outward and any(trend.negatives for trend in inward)

    def start_meter(self, device: str) -> None:
        self._registers = dict(self.trends.first_values[device])

    def rows(
        self, device: str, layers: list[dict[int, float]], at: int, interval: tuple[int, int] | None
    ) -> list[dict[str, Any]]:
        """Registers are placed at `at`; the rest at the start of `interval`, if there is one."""
        self._registers |= layers[0]
        rows = []
        for layer in layers:
            totals = self._totals(layers[0] | layer)
            registers = {
                field_name(role, self.kinds): totals.pop(role)
                for role in ENERGY
                if role in totals and self.kinds[role] == "register"
            }
            rest = self._fields(totals, interval[1] if interval else 0)
            by_time = {at: registers}
            by_time.setdefault(interval[0] if interval else at, {}).update(rest)
            rows += [
                {"device": device, "time": instant(time).isoformat(), **fields}
                for time, fields in by_time.items()
                if fields
            ]
        return rows

    def _totals(self, values: dict[int, float]) -> dict[str, float]:
        totals = {}
        for role, parts in self._parts.items():
            if not (present := [values[part] for part in parts if part in values]):
                continue
            if len(present) < len(parts) and self.kinds.get(role) == "register":
                # A tariff that is not on this row stands where it last stood.
                present = [values.get(part, self._registers.get(part, 0)) for part in parts]
            total = present[0]
            if len(present) > 1:
                total = round(sum(present) / (len(present) if role in AVERAGED else 1), 9)
            totals[role] = 0 - total if role in self._negated else total
        return totals

    def _fields(self, totals: dict[str, float], seconds: int) -> dict[str, float]:
        energy = {role: totals.pop(role) for role in ENERGY if role in totals}
        if self.power_is_average:
            pairs = zip(ENERGY, POWER, strict=True)
            energy = {e: round(totals[p] * seconds / 3600, 9) for e, p in pairs if p in totals}
        if self.is_net and "import" in energy:
            energy = {"import": max(energy["import"], 0), "export": max(0 - energy["import"], 0)}
        if "export_power" in totals:
            totals["power"] = round(totals.get("power", 0) - totals.pop("export_power"), 9)
        fields = {FIELDS[role]: value for role, value in totals.items()}
        fields |= {_ENERGY_FIELDS[role, "interval"]: value for role, value in energy.items()}
        return fields | {"interval_seconds": seconds} if energy else fields
