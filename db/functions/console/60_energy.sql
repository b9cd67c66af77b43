create or replace function console._choose_range(
    tenant text, site text, days integer default 7, since date default null,
    until date default null,
    out first_day date, out last_day date, out grain text, out time_zone text
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
begin
    time_zone := (metering._find_site(core._tenant_id(tenant), site)).time_zone;
    last_day := coalesce(until, (now() at time zone time_zone)::date);
    first_day := coalesce(since, last_day - days + 1);
    if (last_day - first_day between 0 and 3660 and first_day >= '1970-01-01'
        and last_day < '9999-01-01') is not true
    then
        raise exception 'the range runs backwards, is longer than ten years or starts before 1970'
        using errcode = 'WP400', hint = 'Choose a first day, and a last day after it.';
    end if;
    grain := case
        when last_day - first_day < 8 then 'hour'
        when last_day - first_day < 190 then 'day'
        else 'month'
    end;
end
$$;
comment on function console._choose_range(text, text, integer, date, date) is
'A range of a site''s days, by default ending on its today, and whether to chart it by hour, day '
'or month.';

-- Here and below, a null device means the site's meters that have no parent, each for the days on
-- which it was there.
create or replace function console._energy_by_hour(
    tenant_id integer, site text, device text, since timestamptz, until timestamptz
) returns table (
    starts_at timestamptz, kwh_imported double precision, kwh_exported double precision,
    avg_power_kw double precision, peak_power_kw double precision, interpolated boolean,
    has_anomaly boolean
) language sql stable as $$
    select
        date_bin('1 hour', h.hour, _energy_by_hour.since), sum(h.energy_in) / 1e9,
        sum(h.energy_out) / 1e9,
        sum(h.power_sum / nullif(h.power_samples, 0)) / 1e9, sum(h.power_max),
        bool_or(h.interpolated), bool_or(h.has_anomaly)
    from metering._stays m
    cross join lateral (
        select * from metering._hour_totals t
        where t.tenant_id = _energy_by_hour.tenant_id and t.meter_id = m.meter_id
            and t.hour >= greatest(_energy_by_hour.since, m.since)
            and t.hour < least(_energy_by_hour.until, m.until)
        offset 0
    ) h
    where m.tenant_id = _energy_by_hour.tenant_id
        and (
            m.device = _energy_by_hour.device
            or _energy_by_hour.device is null
                and m.site = _energy_by_hour.site and m.parent_uuid is null
        )
    group by 1
$$;

create or replace function console._energy_by_calendar(
    tenant_id integer, site text, device text, first_day date, last_day date, grain text
) returns table (
    starts timestamp, kwh_imported double precision, kwh_exported double precision,
    avg_power_kw double precision, peak_power_kw double precision, interpolated boolean,
    has_anomaly boolean
) language sql stable as $$
    select
        d.starts, sum(d.energy_in) / 1e9, sum(d.energy_out) / 1e9, sum(d.power) / 1e9,
        sum(d.power_max), bool_or(d.interpolated), bool_or(d.has_anomaly)
    from metering._stays m
    cross join lateral (
        select
            date_trunc(grain, t.day::timestamp) as starts, sum(t.energy_in) as energy_in,
            sum(t.energy_out) as energy_out, max(t.power_max) as power_max,
            sum(t.power_sum) / nullif(sum(t.power_samples), 0) as power,
            bool_or(t.interpolated) as interpolated, bool_or(t.has_anomaly) as has_anomaly
        from metering._day_totals t
        where t.tenant_id = _energy_by_calendar.tenant_id and t.meter_id = m.meter_id
            and t.day between greatest(_energy_by_calendar.first_day, m.first_day) and last_day
            and t.day < m.end_day
        group by 1
    ) d
    where m.tenant_id = _energy_by_calendar.tenant_id
        and (
            m.device = _energy_by_calendar.device
            or _energy_by_calendar.device is null
                and m.site = _energy_by_calendar.site and m.parent_uuid is null
        )
    group by 1
$$;

create or replace function console._list_energy(
    tenant text, site text, device text, first_day date, last_day date
) returns table (
    local_time timestamp, kwh_imported double precision, kwh_exported double precision,
    avg_power_kw double precision, peak_power_kw double precision, interpolated boolean,
    has_anomaly boolean
) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    chosen record := console._choose_range(tenant, site, since => first_day, until => last_day);
    since timestamptz := metering._day_start(first_day, chosen.time_zone);
    until timestamptz := metering._day_start(last_day + 1, chosen.time_zone);
begin
    if chosen.grain = 'hour' then
        return query
        select
            b at time zone chosen.time_zone, e.kwh_imported, e.kwh_exported, e.avg_power_kw,
            e.peak_power_kw, e.interpolated, e.has_anomaly
        from generate_series(since, until - interval '1 second', '1 hour') b
        left join console._energy_by_hour(id, site, device, since, until) e on e.starts_at = b
        order by b;
    else
        return query
        select
            b, e.kwh_imported, e.kwh_exported, e.avg_power_kw, e.peak_power_kw, e.interpolated,
            e.has_anomaly
        from generate_series(
            date_trunc(chosen.grain, first_day::timestamp), last_day::timestamp,
            ('1 ' || chosen.grain)::interval
        ) b
        left join console._energy_by_calendar(
            id, site, device, first_day, last_day, chosen.grain
        ) e on e.starts = b
        order by b;
    end if;
end
$$;
comment on function console._list_energy(text, text, text, date, date) is
'Energy and power of a site, or of one of its meters, for every hour, day or month of a range on '
'the site''s clock; null where there is no data.';
