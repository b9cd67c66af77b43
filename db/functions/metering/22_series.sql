call metering._define($define$
create or replace function metering._rows(tenant_id integer, batch metering.series[])
returns table (
    tenant_id integer, meter_id integer, "time" timestamptz, <<@ double precision>>,
    interval_seconds double precision, source text
) language sql immutable parallel safe as $$
    select
        tenant_id, s.meter_id, unnest(s.times), <<unnest(s.@)>>, unnest(s.interval_seconds),
        unnest(s.sources)
    from unnest(batch) s
$$;
$define$);
-- The view of measurements calls this with its reader's rights. It reads no table.
grant execute on function metering._rows to waypost_app, waypost_analyst;

-- One meter's readings from `since` up to, and without, `until`: hot and cold, in no order.
create or replace function metering._read(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns setof metering.reading language sql stable as $$
    select r.*
    from metering.reading r
    where r.tenant_id = _read.tenant_id and r.meter_id = _read.meter_id and r.time >= since
        and r.time < until
    union all
    select r.*
    from metering.run n
    cross join metering._rows(_read.tenant_id, array[n.series]) r
    where n.tenant_id = _read.tenant_id and n.meter_id = _read.meter_id
        and n.time > since - interval '24 hours' and n.time < until and n.last_at >= since
        and r.time >= since and r.time < until
    union all
    select r.*
    from metering.block b
    cross join metering._unpack_block(b) r
    where b.tenant_id = _read.tenant_id and b.meter_id = _read.meter_id
        and b.day between (since at time zone 'UTC')::date and (until at time zone 'UTC')::date
        and b.first_at < until and r.time >= since and r.time < until
$$;

-- Those at some sorted times. It reads all between the first and the last, so give a day's at most.
create or replace function metering._read_at(
    tenant_id integer, meter_id integer, times timestamptz[]
) returns setof metering.reading language sql stable as $$
    select r.*
    from metering._read(
        tenant_id, meter_id, times[1], metering._last(times) + interval '1 microsecond'
    ) r
    where times[width_bucket(r.time, times)] = r.time
$$;

-- Whether a meter surely has no reading from one time to another. It decodes nothing.
create or replace function metering._is_vacant(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns boolean language plpgsql stable as $$
begin
    return not exists (
        select from metering.reading r
        where r.tenant_id = _is_vacant.tenant_id and r.meter_id = _is_vacant.meter_id
            and r.time between since and until
    ) and not exists (
        select from metering.run n
        where n.tenant_id = _is_vacant.tenant_id and n.meter_id = _is_vacant.meter_id
            and n.time > since - interval '24 hours' and n.time <= until and n.last_at >= since
    ) and not exists (
        select from metering.block b
        where b.tenant_id = _is_vacant.tenant_id and b.meter_id = _is_vacant.meter_id
            and b.day between metering._utc_day(since) and metering._utc_day(until)
    );
end
$$;

-- Readings of one meter, given in time order, as a series.
call metering._define($define$
create or replace function metering._series(readings metering.reading[])
returns metering.series language plpgsql immutable as $$
begin
    return (
        select (
            min(r.meter_id), array_agg(r.time), <<array_agg(r.@)>>, array_agg(r.interval_seconds),
            array_agg(r.source)
        )::metering.series
        from unnest(readings) r
    );
end
$$;
$define$);

call metering._define($define$
create or replace function metering._read_series(
    tenant_id integer, meter_id integer, since timestamptz, until timestamptz
) returns metering.series language plpgsql as $$
begin
    return (
        select (
            _read_series.meter_id, array_agg(r.time), <<array_agg(r.@)>>,
            array_agg(r.interval_seconds), array_agg(r.source)
        )::metering.series
        from (select * from metering._read(tenant_id, meter_id, since, until) k order by k.time) r
    );
end
$$;
$define$);

call metering._define($define$
create or replace function metering._slice(s metering.series, i integer, j integer)
returns metering.series language sql immutable as $$
    select case when j - i + 1 = cardinality(s.times) then s else (
        s.meter_id, s.times[i:j], <<s.@[i:j]>>, s.interval_seconds[i:j], s.sources[i:j]
    )::metering.series end
$$;
$define$);

call metering._define($define$
create or replace function metering._last_values(s metering.series)
returns double precision[] language sql immutable as $$
    select array[<<s.@[cardinality(s.times)]>>, s.interval_seconds[cardinality(s.times)]]
$$;
$define$);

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
