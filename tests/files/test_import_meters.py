"""waypost import meters, through the real command and the database's views."""

import os
import pty
import subprocess

import pytest

from tests.support import processes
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
    assert "'Zählerstand kWh' in kWh -> import: a register" in said
    assert "2 accepted, 0 duplicates, 1 rejected" in said
    assert "0 accepted, 2 duplicates, 1 rejected" in run("-", "--device", "m")
    assert db.row(TOTALS)[0] == pytest.approx(3)
    assert db.value("select min(time)::text from metering.measurements") == "2024-01-15 04:30:00+00"
    assert db.column("select last_error from core.dead_letters") == [
        "line 3: 'Zählerstand kWh': 'oops' is not a number"
    ]


def test_a_dry_run_and_an_ambiguity_write_nothing(db, run):
    flags = ("-", "--device", "m", "--site", "new", "--time-zone", "UTC")
    said = run(*flags, "--dry-run")
    assert said.startswith(
        "m: 3.000 kWh imported and 0.000 kWh exported, from 2024-01-15 10:00 to 2024-01-15 12:00"
    )
    assert "2 rows and 1 unreadable" in said
    late_doubt = "time,kW\n" + "01/01/2024 10:00,1\n" * 3 + "01/02/2024 10:00,1\n"
    assert "--date-order" in run(*flags, text=late_doubt, code=1)
    for view in ("metering.measurements", "metering.sites", "core.dead_letters"):
        assert db.value(f"select count(*) from {view}") == 0


def test_rows_wait_for_the_command_that_is_suggested(db, run, cli):
    said = run("-", "--device", "m", "--time-zone", "UTC")
    assert "1 rejected, 2 waiting" in said
    db.execute("select metering.add_site('default', 'SITE', 'UTC')")
    assert cli(*said.split('Add it with "')[1].split('"')[0].split()[1:]).returncode == 0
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


def test_a_dry_run_needs_no_installation():
    flags = ("-", "--device", "m", "--time-zone", "UTC", "--dry-run")
    done = processes.run("import", "meters", *flags, input=FILE)
    assert done.stdout.startswith("m: 3.000 kWh imported"), done.stderr


def test_a_file_in_the_wrong_unit_is_replaced_and_imports_are_taken_back(db, run, cli):
    add_meter(db, "UTC")
    text = "from,usage\n2024-01-15 10:00,500\n2024-01-15 11:00,250\n"
    run("-", "--device", "m", "--unit", "kWh", text=text)
    said = run("-", "--device", "m", "--unit", "Wh", text=text)
    assert "0 accepted, 0 duplicates, 0 rejected, 2 conflicts" in said
    assert "--replace" in said
    assert db.row(TOTALS)[0] == 750
    fix = db.value(
        "select metering.correct('default', 'scale', 'unit', device => 'm', factor => 0.001)"
    )
    said = run("-", "--device", "m", "--unit", "Wh", "--replace", "--author", "me", text=text)
    assert "Replaced 2 stored readings" in said
    assert f"Warning: correction {fix} (scale) still applies" in said
    db.execute("select metering.undo_correction('default', %s, 'replaced')", fix)
    assert db.row(TOTALS)[0] == 0.75

    assert cli(*said.split("To take it back: waypost")[1].splitlines()[0].split()).returncode == 0
    assert db.row(TOTALS)[0] == 750
    for number in (1, 2):
        assert cli("meters", "undo-import", number, "--reason", "meter").returncode == 0
    assert db.rows("select from metering.measurements") == []
    assert db.row("select author, replaces from metering.imports where import_id = 3") == (
        "me",
        True,
    )


def test_a_clock_change_is_one_rule_for_files_and_sql(db, run):
    add_meter(db, "Europe/Brussels")
    times = ["2025-03-30 02:30", "2025-10-26 01:30", "2025-10-26 02:30", "2025-10-26 03:30"]
    rows = [{"device": "m", "time": time, "active_power_kw": 1} for time in times]
    assert db.row("select * from metering.ingest('default', %s)", rows) == (3, 0, 1)
    text = "time,kW\n" + "".join(f"{time},1\n" for time in times)
    assert "0 accepted, 3 duplicates, 1 rejected" in run("-", "--device", "m", text=text)
    twice = text.replace(f"{times[2]},1\n", f"{times[2]},2\n{times[2]},1\n")
    assert "1 accepted, 3 duplicates, 1 rejected" in run("-", "--device", "m", text=twice)
    stored = "select to_char(time, 'HH24:MI'), active_power_kw from metering.measurements"
    assert sorted(db.rows(stored)) == [("00:30", 2), ("01:30", 1), ("02:30", 1), ("23:30", 1)]


def test_a_terminal_is_asked_and_a_profile_answers_next_time(db, run, cli, service_url, tmp_path):
    add_meter(db, "UTC")
    text = "from,Delivered,Received\n2024-01-15 10:00,3,1\n2024-01-15 11:00,2,0\n"
    (tmp_path / "file").write_text(text)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"m\n".join([b"1\n2\n1\n", b"2\n"]))  # Two roles, unit, meter, values.
    done = subprocess.run(
        [*processes.COMMAND, "import", "meters", tmp_path / "file", "--save-profile", "grid"],
        env=processes.environment({"DATABASE_URL": service_url}),
        stdin=terminal,
        stderr=terminal,
        stdout=subprocess.PIPE,
        timeout=100,
        check=False,
    )
    asked = os.read(keyboard, 65_536).decode()
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == 0, asked
    assert "'Received' (0 to 1): [1] import, [2] export, [3] not used" in asked
    assert db.row(TOTALS) == (5, 1)

    run("-", "--profile", "grid", text=text.replace("-01-", "-02-"))
    assert db.row(TOTALS) == (10, 2)
    assert run("-", "--profile", "grid", "--unit", "Wh", "--dry-run", text=text)[:8] == "m: 0.005"
    assert "--column=export=Received" in cli("meters", "profiles").stdout
    cli("meters", "remove-profile", "grid")
    assert "there is no profile" in run("-", "--profile", "grid", code=1)
