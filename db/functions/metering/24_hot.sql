-- Writes series that are in time order and share no time with what is stored. A day's part of one
-- becomes a run if it is long enough to gain by that.
create or replace function metering._insert(tenant_id integer, batch metering.series[])
returns void language plpgsql as $$
declare
    shortest_run constant integer := 16;
    runs metering.series[];
    singles metering.series[] := batch;
begin
    if exists (
        select from (select unnest(batch)) u (s) where cardinality((s).times) >= shortest_run
    ) then
        with parts as (
            select s as part from unnest(batch) s where cardinality(s.times) < shortest_run
            union all
            select metering._slice(s, d.i, d.j)
            from unnest(batch) s
            cross join lateral (
                select
                    metering._count_before(midnight, s.times) + 1,
                    metering._count_before(midnight + interval '24 hours', s.times)
                from generate_series(
                    date_trunc('day', s.times[1], 'UTC'), metering._last(s.times), '24 hours'
                ) midnight
            ) d (i, j)
            where cardinality(s.times) >= shortest_run and d.i <= d.j
        )
        select
            array_agg(p.part) filter (where cardinality((p.part).times) >= shortest_run),
            array_agg(p.part) filter (where cardinality((p.part).times) < shortest_run)
        into runs, singles
        from parts p;
    end if;
    if runs is not null then
        insert into metering.run (tenant_id, meter_id, time, last_at, series)
        select tenant_id, s.meter_id, s.times[1], metering._last(s.times), s from unnest(runs) s;
    end if;
    if singles is not null then
        insert into metering.reading (
            tenant_id, meter_id, time, active_power_kw, reactive_power_kvar, apparent_power_kva,
            power_factor, voltage_v, frequency_hz, energy_imported_kwh, energy_exported_kwh,
            interval_imported_kwh, interval_exported_kwh, interval_seconds, source
        ) select * from metering._rows(tenant_id, singles);
    end if;
end
$$;

-- Deletes and returns a meter's block of a UTC day, and its runs of that day that start before
-- `until`.
create or replace function metering._take_packed(
    tenant_id integer, meter_id integer, day date, until timestamptz
) returns setof metering.reading language plpgsql as $$
begin
    return query
    with runs as (
        delete from metering.run n
        where n.tenant_id = _take_packed.tenant_id and n.meter_id = _take_packed.meter_id
            and n.time >= metering._utc_midnight(day)
            and n.time < least(metering._utc_midnight(day + 1), until)
        returning n.series
    ), blocks as (
        delete from metering.block b
        where b.tenant_id = _take_packed.tenant_id and b.meter_id = _take_packed.meter_id
            and b.day = _take_packed.day
        returning b.*
    )
    select r.* from runs n cross join metering._rows(tenant_id, array[n.series]) r
    union all
    select r.* from blocks k cross join metering._unpack_block(row(k.*)::metering.block) r;
end
$$;

-- Turns a meter's runs and block of a UTC day into single rows, which can be changed cheaply.
create or replace function metering._thaw(tenant_id integer, meter_id integer, day date)
returns void language plpgsql as $$
declare
    thawed metering.reading[] := array(
        select r from metering._take_packed(tenant_id, meter_id, day, null) r
    );
begin
    if cardinality(thawed) > 0 then
        insert into metering.reading (
            tenant_id, meter_id, time, active_power_kw, reactive_power_kvar, apparent_power_kva,
            power_factor, voltage_v, frequency_hz, energy_imported_kwh, energy_exported_kwh,
            interval_imported_kwh, interval_exported_kwh, interval_seconds, source
        ) select * from unnest(thawed);
        update metering.meter_state st
        set hot_since = least(st.hot_since, metering._utc_midnight(day))
        where st.tenant_id = _thaw.tenant_id and st.meter_id = _thaw.meter_id;
    end if;
end
$$;

-- Takes stored readings out, to make way for fuller ones.
create or replace function metering._remove_readings(tenant_id integer, stored metering.reading[])
returns void language plpgsql as $$
begin
    perform metering._thaw(tenant_id, d.meter_id, d.day)
    from (select distinct s.meter_id, metering._utc_day(s.time) as day from unnest(stored) s) d;
    delete from metering.reading r
    using unnest(stored) s
    where r.tenant_id = _remove_readings.tenant_id and r.meter_id = s.meter_id and r.time = s.time;
end
$$;

-- Deletes a locked meter's readings and conflicts from `since` up to, and without, `until`, and
-- returns how many readings. The totals are left to the caller.
create or replace function metering._delete_readings(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns bigint language plpgsql as $$
declare
    readings bigint := (select count(*) from metering._read(tenant_id, meter_id, since, until));
begin
    perform metering._thaw(tenant_id, meter_id, metering._utc_day(edge))
    from unnest(array[since, until]) edge;
    delete from metering.reading t
    where t.tenant_id = _delete_readings.tenant_id and t.meter_id = _delete_readings.meter_id
        and t.time >= since and t.time < until;
    delete from metering.run t
    where t.tenant_id = _delete_readings.tenant_id and t.meter_id = _delete_readings.meter_id
        and t.time >= since and t.time < until;
    delete from metering.block t
    where t.tenant_id = _delete_readings.tenant_id and t.meter_id = _delete_readings.meter_id
        and t.day between metering._utc_day(since) and metering._utc_day(until);
    delete from metering.conflict t
    where t.tenant_id = _delete_readings.tenant_id and t.meter_id = _delete_readings.meter_id
        and t.time >= since and t.time < until;
    return readings;
end
$$;
