-- What the numbers of a meter file mean. The reader says what each series is, and hands over the
-- values; tariffs and phases are added up here, and signs and mean power become energy.
--
-- A series is {role, is_register, negatives, positives}, with counts over the whole file. A moment
-- is [line, device, time, start, seconds, layer, values], in order of meter and time: registers are
-- read at `time`, and all else belongs to `start`. Layer 0 has the first value of each series,
-- higher ones the file's repeats, and -1 is where the registers stood before this batch.

-- Some portals write what flows out with a minus. Where nothing else flows out, a minus in the
-- inward series does.
create or replace function metering._file_roles(series jsonb, power_is_mean boolean)
returns table (place integer, role text, is_register boolean, sign integer, is_net boolean)
language sql immutable as $$
    select
        s.ordinality::integer, s.role, s.is_register,
        case when s.role in ('export', 'export_power')
            and sum(s.negatives - s.positives) over (partition by s.role) > 0 then -1 else 1 end,
        bool_or(s.negatives > 0 and s.role = flow.inward) over ()
            and not bool_or(s.role = flow.outward) over ()
    from rows from (
        jsonb_to_recordset(series)
        as (role text, is_register boolean, negatives bigint, positives bigint)
    ) with ordinality s
    cross join lateral (
        select 'import', 'export' where not power_is_mean
        union all
        select 'power', 'export_power' where power_is_mean
    ) flow (inward, outward)
$$;

-- Each moment's value for each role that it has a number for. Tariffs and phases add up, but
-- voltages and their like are averaged. A tariff's register that a moment lacks stands where it
-- last stood.
create or replace function metering._file_totals(
    series jsonb, power_is_mean boolean, moments jsonb
) returns table (moment bigint, role text, is_register boolean, is_net boolean, total numeric)
language sql immutable as $$
    with cells as (
        select m.moment, r.*, (m.item ->> 5)::integer as layer,
            (m.item -> 6 ->> (r.place - 1))::numeric as value
        from jsonb_array_elements(moments) with ordinality m (item, moment)
        cross join metering._file_roles(series, power_is_mean) r
    ), runs as (
        select c.*, count(*) filter (where c.layer < 0 or (c.layer = 0 and c.value is not null))
            over (partition by c.place order by c.moment) as run
        from cells c
        where c.is_register
    ), standing as (
        select r.moment, r.role, r.is_register, r.is_net, r.sign, r.layer, r.value,
            coalesce(
                r.value, first_value(r.value) over (partition by r.place, r.run order by r.moment)
            ) as counted
        from runs r
        union all
        select c.moment, c.role, c.is_register, c.is_net, c.sign, c.layer, c.value, c.value
        from cells c
        where not c.is_register and c.value is not null
    )
    select s.moment, s.role, s.is_register, s.is_net, s.sign * case
        when count(s.counted) = 1 then sum(s.counted)
        when s.role in ('power_factor', 'voltage', 'frequency')
            then round(sum(s.counted) / count(s.counted), 9)
        else round(sum(s.counted), 9)
    end
    from standing s
    where s.layer >= 0
    group by s.moment, s.role, s.is_register, s.is_net, s.sign
    having count(s.value) > 0
$$;

-- The moments as rows for metering.ingest: two for one whose registers are read at another time
-- than its interval starts. Mean power gives the energy of its interval.
create or replace function metering._file_rows(series jsonb, power_is_mean boolean, moments jsonb)
returns json language sql immutable security definer
set search_path = pg_catalog, pg_temp set work_mem = '32MB' as $$
    with moment as (
        select
            m.moment, (m.item ->> 0)::bigint as line, m.item ->> 1 as device,
            m.item ->> 2 as read_at, m.item ->> 3 as started_at, (m.item ->> 4)::integer as seconds
        from jsonb_array_elements(moments) with ordinality m (item, moment)
    ), totals as (
        select
            m.moment, m.line, m.device, m.seconds,
            case when t.is_register then m.read_at else m.started_at end as time,
            bool_and(t.is_register) as only_registers, bool_or(t.is_net) as is_net,
            max(t.total) filter (where t.role = 'import' and t.is_register) as register_in,
            max(t.total) filter (where t.role = 'export' and t.is_register) as register_out,
            max(t.total) filter (where t.role = 'import' and not t.is_register) as amount_in,
            max(t.total) filter (where t.role = 'export' and not t.is_register) as amount_out,
            max(t.total) filter (where t.role = 'power') as power_in,
            max(t.total) filter (where t.role = 'export_power') as power_out,
            max(t.total) filter (where t.role = 'reactive_power') as reactive_power_kvar,
            max(t.total) filter (where t.role = 'apparent_power') as apparent_power_kva,
            max(t.total) filter (where t.role = 'power_factor') as power_factor,
            max(t.total) filter (where t.role = 'voltage') as voltage_v,
            max(t.total) filter (where t.role = 'frequency') as frequency_hz
        from metering._file_totals(series, power_is_mean, moments) t
        join moment m using (moment)
        group by 1, 2, 3, 4, 5
    ), flows as (
        select
            t.*,
            case when power_is_mean then round(t.power_in * t.seconds / 3600, 9)
                else t.amount_in end as inflow,
            case when power_is_mean then round(t.power_out * t.seconds / 3600, 9)
                else t.amount_out end as outflow
        from totals t
    )
    select coalesce(json_strip_nulls(json_agg(r order by f.moment, f.only_registers)), '[]')
    from flows f
    cross join lateral (
        select
            f.line, f.device, f.time,
            f.register_in as energy_imported_kwh, f.register_out as energy_exported_kwh,
            case when f.is_net and f.inflow < 0 then 0 else f.inflow end as interval_imported_kwh,
            case when f.is_net and f.inflow is not null then greatest(-f.inflow, 0)
                else f.outflow end as interval_exported_kwh,
            case when coalesce(f.inflow, f.outflow) is not null then f.seconds end
                as interval_seconds,
            coalesce(round(coalesce(f.power_in, 0) - f.power_out, 9), f.power_in)
                as active_power_kw,
            f.reactive_power_kvar, f.apparent_power_kva, f.power_factor, f.voltage_v, f.frequency_hz
    ) r
$$;

-- Where a file does not show which pass of a repeated hour it means, it follows the common rule.
create or replace function metering._file_time(clock timestamp, time_zone text)
returns timestamptz language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select core._local_time(clock, time_zone, now())
$$;

-- Makes a tenant with a file's meters, empty but with the rules that they have in `tenant`, and
-- returns its code. The caller imports into it to learn the file's own totals, and rolls back.
create or replace function metering._open_trial(tenant text, devices text[])
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    trial text := core.create_tenant('trial-' || gen_random_uuid());
begin
    perform metering.add_site(trial, 'trial', 'UTC');
    perform metering.add_device(
        trial, 'trial', d.device, wraps_at_kwh => m.wraps_at_kwh, max_gap => m.max_gap,
        max_power_kw => m.max_power_kw, multiplier => m.multiplier, register => m.register
    )
    from unnest(devices) d (device)
    left join metering.meter m on m.tenant_id = id and m.device = d.device
    where core._is_name(d.device);
    return trial;
end
$$;
