from waypost.api.console.charts import plot


def plotted(shapes, *columns):
    rows = [dict(enumerate(values)) for values in zip(*columns, strict=True)]
    series = [(n, f"S{n}", shape, "first") for n, shape in enumerate(shapes)]
    return plot(rows, series, [(f"T{n}", None) for n in range(len(rows))], "kW")


def test_bars_stack_and_hang_on_a_round_scale():
    chart = plotted(["bar", "bar", "below"], [10], [10], [20])
    assert chart.levels == [(100, "-20"), (75, "-10"), (50, "0"), (25, "10"), (0, "20")]
    assert [path.split("h")[0] for _, path in chart.paths] == [
        "M14.00 50.0V25.0",
        "M14.00 25.0V0.0",
        "M14.00 50.0V100.0",
    ]


def test_a_line_breaks_where_data_is_missing():
    chart = plotted(["line"], [1, 2, None, 3.5])
    assert chart.paths[0][1].count("M") == 2
    assert [slot.text for slot in chart.slots[2:]] == ["T2 · No data", "T3 · S0 3.50 kW"]


def test_flat_and_unusable_values_still_have_a_scale():
    for values in ([0, 0], [None], [float("nan"), float("inf")], []):
        assert plotted(["area"], values).levels == [(100, "0"), (0, "1")]
