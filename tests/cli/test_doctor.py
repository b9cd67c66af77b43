"""waypost doctor"""


def test_it_projects_the_growth_of_raw_reads(db, cli):
    reads = [{"epc": f"{n:024X}", "time": "2026-03-02T08:00:00Z"} for n in range(100)]
    db.execute("select iot.ingest_tag_reads('default', 'r', %s)", reads)
    db.drain()
    assert "Raw reads of default grow by 410 kB a day, or 146 MB a year." in cli("doctor").stdout
    db.execute("select core.set_setting('default', 'iot.read_retention', '3650 days')")
    assert "and level off at 1462 MB." in cli("doctor").stdout
