"""waypost import meters, through the real command and the database's views."""

import pytest

from tests.support.system import data_file

FILE = "time,Zählerstand kWh\n2024-01-15 10:00,100\n2024-01-15 11:00,oops\n2024-01-15 12:00,103\n"
TOTALS = "select sum(kwh_imported), sum(kwh_exported) from metering.daily where device = 'm'"


@pytest.fixture
def run(cli):
    def run(*arguments, text=FILE, code=0):
        done = cli("import", "meters", *arguments, input=text)
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    return run


def add_meter(db, zone):
    db.execute("select metering.add_site('default', 'home', %s)", zone)
    db.execute("select metering.add_device('default', 'home', 'm')")


def test_a_utility_export_across_the_end_of_summer_time(db, run):
    add_meter(db, "Europe/Brussels")
    said = run(data_file("fluvius_15min_dst.csv"), "--device", "m")
    assert "6,819 accepted, 0 duplicates, 0 rejected" in said
    assert db.row(TOTALS) == pytest.approx((1462.321, 124.930), abs=1e-6)
    assert db.row(f"{TOTALS} and day = '2023-10-29'") == pytest.approx((24.700, 2.805), abs=1e-6)


def test_a_register_with_nightly_gaps(db, run):
    add_meter(db, "Europe/Amsterdam")
    run(data_file("influx_pv_register.csv"), "--device", "m")
    assert db.row(TOTALS)[0] == pytest.approx(622.6, abs=1e-6)


def test_a_log_of_power_only(db, run):
    add_meter(db, "Europe/Paris")
    run(data_file("uci_household_excerpt.txt"), "--device", "m")
    days = db.rows("select day::text, samples from metering.daily order by day")
    assert days == [("2007-02-01", 1440), ("2007-02-02", 1440)]
    assert db.row(TOTALS)[0] == pytest.approx(58.2, abs=0.1)


def test_good_rows_land_bad_ones_are_kept_and_a_repeat_changes_nothing(db, run):
    add_meter(db, "Asia/Kolkata")
    said = run("-", "--device", "m")
    assert "'Zählerstand kWh' in kWh -> energy_imported_kwh: a register" in said
    assert "2 accepted, 0 duplicates, 1 rejected" in said
    assert "0 accepted, 2 duplicates, 1 rejected" in run("-", "--device", "m")
    assert db.row(TOTALS)[0] == pytest.approx(3)
    assert db.value("select min(time)::text from metering.measurements") == "2024-01-15 04:30:00+00"
    assert db.column("select last_error from core.dead_letters") == [
        "line 3: 'Zählerstand kWh': 'oops' is not a number"
    ]


def test_a_dry_run_and_an_ambiguity_write_nothing(db, run):
    flags = ("-", "--device", "m", "--site", "new", "--time-zone", "UTC")
    assert "2 rows and 1 unreadable" in run(*flags, "--dry-run")
    late_doubt = "time,kW\n" + "01/01/2024 10:00,1\n" * 3 + "01/02/2024 10:00,1\n"
    assert "--date-order" in run(*flags, text=late_doubt, code=1)
    for view in ("metering.measurements", "metering.sites", "core.dead_letters"):
        assert db.value(f"select count(*) from {view}") == 0


def test_rows_wait_for_the_command_that_is_suggested(db, run, cli):
    said = run("-", "--device", "m", "--time-zone", "UTC")
    assert "1 rejected, 2 waiting" in said
    db.execute("select metering.add_site('default', 'SITE', 'UTC')")
    assert cli(*said.split('"')[1].split()[1:]).returncode == 0
    assert db.row(TOTALS)[0] == pytest.approx(3)


def test_site_adds_every_meter_of_the_file(db, run):
    text = "meter;time;kW\na;2024-01-15 10:00;1,5\nb;2024-01-15 10:00;2\n"
    run("-", "--site", "plant", "--time-zone", "Europe/Oslo", text=text)
    assert db.rows("select device, site, time_zone from metering.devices order by 1") == [
        ("a", "plant", "Europe/Oslo"),
        ("b", "plant", "Europe/Oslo"),
    ]
    assert db.column("select active_power_kw from metering.measurements order by device") == [
        1.5,
        2,
    ]
