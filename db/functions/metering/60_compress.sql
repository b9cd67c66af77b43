call core._define_setting(
    'metering.compress_after', 'interval', '7 days',
    'The worker compresses each UTC day of readings once all of it is this old.',
    min => '0', max => '100 years'
);

-- Packs a locked meter's oldest hot day, as far as it is before the cutoff, together with what is
-- cold of that day already. Returns how many readings left hot storage.
create or replace function metering._compress_day(
    tenant_id integer, meter_id integer, cutoff timestamptz
) returns bigint language plpgsql as $$
declare
    oldest timestamptz := metering._note_hot_since(tenant_id, meter_id);
    first_day date := metering._utc_day(oldest);
    until timestamptz := least(metering._utc_midnight(first_day + 1), cutoff);
    cold integer;
    readings metering.reading[];
    block metering.block;
begin
    if (oldest < cutoff) is not true then
        return 0;
    end if;
    select b.readings into cold
    from metering.block b
    where b.tenant_id = _compress_day.tenant_id and b.meter_id = _compress_day.meter_id
        and b.day = first_day;
    readings := array(select r from metering._take_packed(tenant_id, meter_id, first_day, until) r);
    with taken as (
        delete from metering.reading r
        where r.tenant_id = _compress_day.tenant_id and r.meter_id = _compress_day.meter_id
            and r.time >= oldest and r.time < until
        returning r.*
    )
    select readings || array_agg(row(t.*)::metering.reading) into readings from taken t;

    block := metering._pack_block(
        tenant_id, metering._series(array(select r from unnest(readings) r order by r.time))
    );
    insert into metering.block (
        tenant_id, meter_id, day, readings, first_at, step, seconds, active_power_kw,
        reactive_power_kvar, apparent_power_kva, power_factor, voltage_v, frequency_hz,
        energy_imported_kwh, energy_exported_kwh, interval_imported_kwh, interval_exported_kwh,
        interval_seconds, source, source_names
    ) select block.*;
    return block.readings - coalesce(cold, 0);
end
$$;

-- Finds and records the time of a locked meter's oldest hot reading.
create or replace function metering._note_hot_since(tenant_id integer, meter_id integer)
returns timestamptz language plpgsql as $$
declare
    oldest timestamptz;
begin
    select st.hot_since into oldest
    from metering.meter_state st
    where st.tenant_id = _note_hot_since.tenant_id and st.meter_id = _note_hot_since.meter_id;
    oldest := least((
        select min(r.time) from metering.reading r
        where r.tenant_id = _note_hot_since.tenant_id and r.meter_id = _note_hot_since.meter_id
            and r.time >= oldest
    ), (
        select min(n.time) from metering.run n
        where n.tenant_id = _note_hot_since.tenant_id and n.meter_id = _note_hot_since.meter_id
            and n.time >= oldest
    ));
    update metering.meter_state st set hot_since = oldest
    where st.tenant_id = _note_hot_since.tenant_id and st.meter_id = _note_hot_since.meter_id;
    return oldest;
end
$$;

-- Compresses a tenant's readings from before the cutoff, and returns how many. With a budget it
-- stops after about that many, and passes over meters that an ingest holds; without, it waits.
create or replace function metering._compress_tenant(
    tenant_id integer, cutoff timestamptz, budget bigint default null
) returns bigint language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    each_meter integer;
    moved bigint;
    total bigint := 0;
begin
    for each_meter in
        select st.meter_id from metering.meter_state st
        where st.tenant_id = _compress_tenant.tenant_id and st.hot_since < cutoff
        order by st.meter_id
    loop
        if budget is null then
            perform metering._lock_meters(tenant_id, array[each_meter]);
        else
            perform from metering.meter_state st
            where st.tenant_id = _compress_tenant.tenant_id and st.meter_id = each_meter
            for no key update skip locked;
            continue when not found;
        end if;
        loop
            moved := metering._compress_day(tenant_id, each_meter, cutoff);
            exit when moved = 0;
            total := total + moved;
            -- Even a day of one reading takes some time.
            budget := budget - greatest(moved, 200);
            if budget <= 0 then
                return total;
            end if;
        end loop;
    end loop;
    return total;
end
$$;

create or replace function metering.compress(older_than interval default '7 days')
returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer;
    total bigint := 0;
begin
    if (older_than between '-1 day' and '1000 years') is not true then
        raise exception '% is not a valid age for compressing readings', older_than
        using errcode = 'WP400', hint = 'Give an age such as ''7 days''.';
    end if;
    for id in select v.tenant_id from core._visible_tenants v order by 1 loop
        total := total + metering._compress_tenant(id, clock_timestamp() - older_than);
    end loop;
    perform metering._tend_partitions();
    return total;
end
$$;
comment on function metering.compress(interval) is
'Compresses all readings older than this now, without loss, and returns how many. Ingest for '
'their meters waits until the transaction ends; the worker does the same in small steps.';

create or replace function metering._compress_due()
returns bigint language plpgsql as $$
declare
    due record;
    total bigint := 0;
begin
    for due in
        with cutoffs as materialized (
            select s.tenant_id, date_trunc('day', now() - s.value::interval, 'UTC') as cutoff
            from core._settings s
            where s.key = 'metering.compress_after'
        )
        select c.tenant_id, c.cutoff
        from cutoffs c
        join (
            select st.tenant_id, min(st.hot_since) as hot_since
            from metering.meter_state st
            where st.hot_since < (select max(k.cutoff) from cutoffs k)
            group by st.tenant_id
        ) h on h.tenant_id = c.tenant_id and h.hot_since < c.cutoff
        order by h.hot_since
        limit 20
    loop
        total := total + metering._compress_tenant(due.tenant_id, due.cutoff, 20000 - total);
        exit when total >= 10000;
    end loop;
    -- Partitions wait for a round of their own, so that their locks are held for a moment only.
    return case when total > 0 then total else metering._tend_partitions() end;
end
$$;
call core._register_job('metering.compress', 'metering._compress_due', '10 seconds');
