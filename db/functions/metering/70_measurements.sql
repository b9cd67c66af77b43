-- A filter on time cannot reach a block's key, so each of the meter's cold days has its times
-- looked at. A filter on utc_day does reach it.
call metering._define($define$
create or replace view metering._measurements as
select
    m.uuid as device_id,
    m.tenant,
    m.device,
    r.time,
    <<r.@>>,
    r.interval_seconds::integer as interval_seconds,
    r.source,
    m.site,
    r.utc_day
from metering._visible_meters m
cross join lateral (
    select hot.*, metering._utc_day(hot.time) as utc_day
    from metering.reading hot
    where hot.tenant_id = m.tenant_id and hot.meter_id = m.meter_id
    union all
    select hot.*, metering._utc_day(n.time) as utc_day
    from metering.run n
    cross join metering._rows(n.tenant_id, array[n.series]) hot
    where n.tenant_id = m.tenant_id and n.meter_id = m.meter_id
    union all
    select cold.*, b.day as utc_day
    from metering.block b
    cross join metering._unpack_block(b) cold
    where b.tenant_id = m.tenant_id and b.meter_id = m.meter_id
) r;
$define$);

call metering._define($define$
create or replace view metering.measurements with (security_barrier) as
select
    tenant,
    device,
    time,
    <<@>>,
    interval_seconds,
    source,
    site,
    utc_day
from metering._measurements;
$define$);
comment on view metering.measurements is
'Every reading as it was sent, compressed or not. Over a long history, filter on utc_day as well '
'as on time, or call metering.measurements_between.';

call metering._define($define$
create or replace function metering.measurements_between(
    tenant text, since timestamptz, until timestamptz default null
) returns setof metering.measurements language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    meter metering.meter;
    site text;
begin
    for meter in select * from metering.meter m where m.tenant_id = id order by m.device loop
        site := (
            select s.name from metering.site s where s.tenant_id = id and s.site_id = meter.site_id
        );
        return query
        select
            tenant, meter.device, r.time, <<r.@>>, r.interval_seconds::integer, r.source, site,
            metering._utc_day(r.time)
        from metering._read_page(meter, since, until, null) r;
    end loop;
end
$$;
$define$);
comment on function metering.measurements_between(text, timestamptz, timestamptz) is
'The rows of metering.measurements from `since` up to and without `until`, for all of a tenant''s '
'meters. It reads only the days asked for.';
grant execute on function metering.measurements_between to waypost_analyst;

-- Volatile, so that it takes its snapshot after its locks: an older one would find neither the
-- rows of a partition that was emptied meanwhile, nor their blocks.
create or replace function metering._read_page(
    meter metering.meter, since timestamptz, until timestamptz, page_size integer
) returns setof metering.reading language plpgsql volatile
set plan_cache_mode = force_generic_plan as $$
begin
    if page_size < 1 then
        raise exception 'the page size % is out of range', page_size
        using errcode = 'WP400', hint = 'Ask for 1 or more.';
    end if;
    since := greatest(since, '1900-01-01 00:00+00');
    until := least(until, metering._page_end(meter, since, page_size));
    return query
    select * from metering._read(meter.tenant_id, meter.meter_id, since, until) r
    order by r.time
    limit page_size;
end
$$;

call metering._define($define$
create or replace function metering.list_measurements(
    tenant text, device text, since timestamptz default null, until timestamptz default null,
    after text default null, page_size integer default null
) returns table (
    "time" timestamptz, <<@ double precision>>, interval_seconds integer, source text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select r.time, <<r.@>>, r.interval_seconds::integer, r.source
    from metering._read_page(
        metering._find_meter(core._tenant_id(tenant), device),
        greatest(since, (core._parse_page_key(after)).moment + interval '1 microsecond'),
        until, page_size
    ) r
$$;
$define$);
comment on function metering.list_measurements(
    text, text, timestamptz, timestamptz, text, integer
) is
'One meter''s readings in time order, from `since` up to and without `until`. It reads only the '
'days asked for. With a page_size, go on by giving the last row''s time as `after`.';
grant execute on function metering.list_measurements to waypost_analyst;

-- A time by which a meter has at least page_size readings from `since` on, found from its hours.
create or replace function metering._page_end(
    meter metering.meter, since timestamptz, page_size integer
) returns timestamptz language plpgsql stable as $$
begin
    return coalesce((
        select c.hour + interval '1 hour'
        from (
            select h.hour, sum(h.samples) over (order by h.hour rows unbounded preceding) as samples
            from metering.hour h
            where h.tenant_id = meter.tenant_id and h.meter_id = meter.meter_id and h.hour >= since
                and page_size is not null
        ) c
        where c.samples >= page_size
        order by c.hour
        limit 1
    ), 'infinity');
end
$$;
