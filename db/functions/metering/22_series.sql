create or replace function metering._rows(tenant_id integer, batch metering.series[])
returns table (
    tenant_id integer, meter_id integer, "time" timestamptz, active_power_kw double precision,
    reactive_power_kvar double precision, apparent_power_kva double precision,
    power_factor double precision, voltage_v double precision, frequency_hz double precision,
    energy_imported_kwh double precision, energy_exported_kwh double precision,
    interval_imported_kwh double precision, interval_exported_kwh double precision,
    interval_seconds double precision, source text
) language sql immutable parallel safe as $$
    select
        tenant_id, s.meter_id, unnest(s.times), unnest(s.active_power_kw),
        unnest(s.reactive_power_kvar), unnest(s.apparent_power_kva), unnest(s.power_factor),
        unnest(s.voltage_v), unnest(s.frequency_hz), unnest(s.energy_imported_kwh),
        unnest(s.energy_exported_kwh), unnest(s.interval_imported_kwh),
        unnest(s.interval_exported_kwh), unnest(s.interval_seconds), unnest(s.sources)
    from unnest(batch) s
$$;
-- The view of measurements calls this with its reader's rights. It reads no table.
grant execute on function metering._rows to waypost_app, waypost_analyst;

-- One meter's readings from `since` up to, and without, `until`: hot and cold, in no order.
create or replace function metering._read(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns setof metering.reading language sql stable as $$
    select r.*
    from metering.reading r
    where r.tenant_id = $1 and r.meter_id = $2 and r.time >= since and r.time < until
    union all
    select r.*
    from metering.run n
    cross join metering._rows($1, array[n.series]) r
    where n.tenant_id = $1 and n.meter_id = $2
        and n.time > since - interval '24 hours' and n.time < until and n.last_at >= since
        and r.time >= since and r.time < until
    union all
    select r.*
    from metering.block b
    cross join metering._unpack_block(b) r
    where b.tenant_id = $1 and b.meter_id = $2
        and b.day between (since at time zone 'UTC')::date and (until at time zone 'UTC')::date
        and b.first_at < until and r.time >= since and r.time < until
$$;

-- Those at some sorted times. It reads all between the first and the last, so give a day's at most.
create or replace function metering._read_at(
    tenant_id integer, meter_id integer, times timestamptz[]
) returns setof metering.reading language sql stable as $$
    select r.*
    from metering._read($1, $2, times[1], metering._last(times) + interval '1 microsecond') r
    where times[width_bucket(r.time, times)] = r.time
$$;

-- Readings of one meter, given in time order, as a series.
create or replace function metering._series(readings metering.reading[])
returns metering.series language plpgsql immutable as $$
begin
    return (
        select (
            min(r.meter_id), array_agg(r.time), array_agg(r.active_power_kw),
            array_agg(r.reactive_power_kvar), array_agg(r.apparent_power_kva),
            array_agg(r.power_factor), array_agg(r.voltage_v), array_agg(r.frequency_hz),
            array_agg(r.energy_imported_kwh), array_agg(r.energy_exported_kwh),
            array_agg(r.interval_imported_kwh), array_agg(r.interval_exported_kwh),
            array_agg(r.interval_seconds), array_agg(r.source)
        )::metering.series
        from unnest(readings) r
    );
end
$$;

create or replace function metering._read_series(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns metering.series language plpgsql as $$
begin
    return metering._series(array(
        select r from metering._read(tenant_id, meter_id, since, until) r order by r.time
    ));
end
$$;

create or replace function metering._slice(s metering.series, i integer, j integer)
returns metering.series language sql immutable as $$
    select case when j - i + 1 = cardinality(s.times) then s else (
        s.meter_id, s.times[i:j], s.active_power_kw[i:j], s.reactive_power_kvar[i:j],
        s.apparent_power_kva[i:j], s.power_factor[i:j], s.voltage_v[i:j], s.frequency_hz[i:j],
        s.energy_imported_kwh[i:j], s.energy_exported_kwh[i:j], s.interval_imported_kwh[i:j],
        s.interval_exported_kwh[i:j], s.interval_seconds[i:j], s.sources[i:j]
    )::metering.series end
$$;

create or replace function metering._last(items anyarray)
returns anyelement language sql immutable as $$
    select items[cardinality(items)]
$$;

-- How many of the sorted times are earlier than a moment.
create or replace function metering._count_before(moment timestamptz, times timestamptz[])
returns integer language sql stable as $$
    select width_bucket(moment - interval '1 microsecond', times)
$$;

-- Each item but the first, beside the one before it.
create or replace function metering._steps(items anyarray)
returns table (previous anyelement, item anyelement) language sql immutable as $$
    select unnest(items[:cardinality(items) - 1]), unnest(items[2:])
$$;

create or replace function metering._has_drop(vals double precision[])
returns boolean language plpgsql immutable as $$
begin
    if coalesce(cardinality(vals), 0) <= 2 then
        return (vals[2] < vals[1]) is true;
    end if;
    return exists (select from metering._steps(vals) s where s.item < s.previous);
end
$$;
