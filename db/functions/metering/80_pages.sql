-- Pages of the views, for callers that go through them in order.

-- An hour is given as a time. A day or a month is given as a date, and is that midnight in UTC.
create or replace function metering._parse_bound(period text, bound text)
returns timestamptz language plpgsql stable as $$
declare
    moment timestamptz := core._parse_time(
        case when period = 'hour' then bound else bound || 'T00:00:00Z' end
    );
begin
    if bound is not null and moment is null then
        raise exception '"%" is not a valid start or end for a range of %s', left(bound, 60), period
        using errcode = 'WP400',
            hint = 'Give a time such as 2026-03-10T14:00:00Z for hours, and otherwise a date.';
    end if;
    return moment;
end
$$;

-- The query for a page of totals between two times.
create or replace function metering._totals_query(period text, per text, with_demand boolean)
returns text language plpgsql immutable as $$
begin
    if (period in ('hour', 'day', 'month') and per in ('device', 'site', 'tenant')) is not true then
        raise exception 'there are no totals per % and %', left(per, 20), left(period, 20)
        using errcode = 'WP400', hint = 'Ask per device, site or tenant, and hour, day or month.';
    end if;
    return format(
        'select array(select to_jsonb(v) || jsonb_build_object('
        '''page_key'', core._page_key(%1$I, %2$I)) from (select %1$I, %7$s from metering.%3$I '
        'where tenant = $1 and ($2 is null or %4$s = $2) and ($3 is null or %5$s = $3) '
        'and %1$I >= $4::%6$s and %1$I < $5::%6$s '
        'and ($6 is null or (%1$I::timestamptz, %2$I) > ($6, $7)) order by %1$I, %2$I limit $8) v)',
        period, per,
        case when per = 'device' then '' else per || '_' end
            || case period when 'day' then 'daily' else period || 'ly' end,
        case when per = 'tenant' then 'tenant' else 'site' end, per,
        case when period = 'hour' then 'timestamptz' else 'date' end,
        concat_ws(
            ', ', 'tenant, kwh_imported, kwh_exported, samples, avg_power_kw, min_power_kw',
            'peak_power_kw, interpolated, has_reset, has_anomaly',
            case when per <> 'tenant' then 'site' end,
            case when per = 'device' then 'device, basis' else 'kwh_consumed, kwh_generated' end,
            case when with_demand then 'peak_demand_kw, peak_demand_at' end
        )
    );
end
$$;

-- A view cannot take a limit through its barrier, so this looks at ever longer ranges until the
-- page is full.
create or replace function metering.list_totals(
    tenant text, period text, per text default 'device', site text default null,
    device text default null, since text default null, until text default null,
    after text default null, page_size integer default 100, with_demand boolean default false
) returns setof metering.total language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    query text := metering._totals_query(period, per, with_demand);
    wanted integer := core._page_size(page_size);
    key record := core._parse_page_key(after);
    span interval := case period
        when 'hour' then interval '8 hours' when 'day' then '8 days' else '200 years'
    end;
    lower_at timestamptz;
    upper_at timestamptz;
    found_rows jsonb[];
begin
    if (per <> 'device' and device is not null) or (per = 'tenant' and site is not null) then
        raise exception 'totals per % cannot be filtered by a smaller unit', per
        using errcode = 'WP400', hint = 'Leave the filter out, or ask per device.';
    end if;
    perform metering._find_site(id, site) where site is not null;
    perform metering._find_meter(id, device) where device is not null;
    select
        greatest(
            min(st.first_at) - interval '33 days', metering._parse_bound(period, since), key.moment
        ),
        least(
            coalesce(
                max(greatest(st.last_at, st.interval_until)) + interval '2 days', '-infinity'
            ),
            metering._parse_bound(period, until)
        )
    into lower_at, upper_at
    from metering.meter_state st
    where st.tenant_id = id;

    while wanted > 0 and lower_at < upper_at loop
        execute query into found_rows using
            tenant, site, device, lower_at, least(lower_at + span, upper_at), key.moment, key.rest,
            wanted;
        return query
        select t.* from unnest(found_rows) r, jsonb_populate_record(null::metering.total, r) t;
        wanted := wanted - cardinality(found_rows);
        lower_at := lower_at + span;
        span := span * 4;
    end loop;
end
$$;
comment on function metering.list_totals(
    text, text, text, text, text, text, text, text, integer, boolean
) is
'A page of the totals for each hour, day or month, per device, site or tenant, oldest first and '
'after a row''s page_key. The range includes `since` and not `until`: times for hours, else dates. '
'Peak demand is given only with_demand.';

create or replace function metering._page_of_gaps(
    tenant_id integer, device text, key_at timestamptz, key_name text, page_size integer
) returns table (
    device text, site text, started_at timestamptz, ended_at timestamptz, page_key text
) language sql stable as $$
    select m.device, m.site, g.started_at, g.ended_at, core._page_key(g.ended_at, m.device)
    from metering._visible_meters m
    cross join lateral (
        select g.*
        from metering.gap g
        where g.tenant_id = _page_of_gaps.tenant_id and g.meter_id = m.meter_id
            and g.ended_at <= coalesce(key_at, 'infinity')
            and ((g.ended_at, m.device) >= (key_at, key_name)) is not true
        order by g.ended_at desc
        limit page_size
    ) g
    where m.tenant_id = _page_of_gaps.tenant_id
        and (_page_of_gaps.device is null or m.device = _page_of_gaps.device)
    order by g.ended_at desc, m.device desc
    limit page_size
$$;

create or replace function metering.list_gaps(
    tenant text, device text default null, after text default null, page_size integer default 100
) returns table (
    device text, site text, started_at timestamptz, ended_at timestamptz, page_key text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select p.*
    from core._parse_page_key(after) k
    cross join metering._page_of_gaps(
        metering._tenant_having(tenant, device), device, k.moment, k.rest,
        core._page_size(page_size)
    ) p
$$;
comment on function metering.list_gaps(text, text, text, integer) is
'A page of metering.gaps, newest first, after a row''s page_key.';

create or replace function metering._page_of_conflicts(
    tenant_id integer, device text, key_at timestamptz, key_name text, page_size integer
) returns table (
    device text, site text, "time" timestamptz, field text, kept_value double precision,
    other_value double precision, source text, received_at timestamptz, page_key text,
    is_taken boolean
) language sql stable as $$
    select
        m.device, m.site, c.time, c.field, c.kept_value, c.other_value, c.source, c.received_at,
        core._page_key(c.time, c.name), c.is_taken
    from metering._visible_meters m
    cross join lateral (
        select c.*
        from (
            select
                k.*,
                concat_ws(',', m.device, k.field, encode(float8send(k.other_value), 'hex')) as name
            from metering._conflicts k
        ) c
        where c.tenant_id = m.tenant_id and c.meter_id = m.meter_id
            and c.time <= coalesce(key_at, 'infinity')
            and ((c.time, c.name) >= (key_at, key_name)) is not true
        order by c.time desc, c.name desc
        limit page_size
    ) c
    where m.tenant_id = _page_of_conflicts.tenant_id
        and (_page_of_conflicts.device is null or m.device = _page_of_conflicts.device)
    order by c.time desc, c.name desc
    limit page_size
$$;

create or replace function metering.list_conflicts(
    tenant text, device text default null, after text default null, page_size integer default 100
) returns table (
    device text, site text, "time" timestamptz, field text, kept_value double precision,
    other_value double precision, source text, received_at timestamptz, page_key text,
    is_taken boolean
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select p.*
    from core._parse_page_key(after) k
    cross join metering._page_of_conflicts(
        metering._tenant_having(tenant, device), device, k.moment, k.rest,
        core._page_size(page_size)
    ) p
$$;
comment on function metering.list_conflicts(text, text, text, integer) is
'A page of metering.conflicts, newest first, after a row''s page_key.';

-- A tenant's id. If a meter is named, the tenant must have it.
create or replace function metering._tenant_having(tenant text, device text)
returns integer language plpgsql stable as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform metering._find_meter(id, device) where device is not null;
    return id;
end
$$;

grant execute on function metering.list_totals, metering.list_gaps, metering.list_conflicts
to waypost_analyst;
