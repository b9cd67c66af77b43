-- How readings enter the outbox.

-- Times in pieces, which bounds an entry.
create or replace function fleet._entries(times timestamptz[])
returns table (times timestamptz[]) language sql immutable as $$
    select times[n:n + 999] from generate_series(1, cardinality(times), 1000) n
$$;

-- Items are {meter_id, times}. Those of a tenant that is not linked are dropped.
create or replace function fleet._file_readings(tenant_id integer, items jsonb)
returns void language plpgsql as $$
begin
    perform from fleet.link l where l.tenant_id = _file_readings.tenant_id for key share;
    if found then
        insert into fleet.outbox (tenant_id, meter_id, row_count, times)
        select tenant_id, i.meter_id, cardinality(e.times), e.times
        from jsonb_to_recordset(items) i (meter_id integer, times timestamptz[])
        cross join fleet._entries(i.times) e
        -- Items come in no order, and a hub stores a meter's readings far faster in that of time.
        order by e.times[1], i.meter_id;
    end if;
end
$$;

-- Does the worker's part, so that a pusher needs none. Returns whether it filed anything.
create or replace function fleet._collect()
returns boolean language sql as $$
    select core._run_processor(p) > 0 from core.processor p where p.name = 'fleet.outbox'
$$;

-- The keys that are not filed yet.
create or replace function fleet._queued(tenant_id integer)
returns table (meter_id integer, times jsonb, queued_at timestamptz) language plpgsql stable as $$
begin
    return query
    select (i.item ->> 'meter_id')::integer, i.item -> 'times', q.enqueued_at
    from pgmq.q_fleet_outbox q
    cross join jsonb_array_elements(q.message) i (item)
    where q.headers -> 'tenant_id' = to_jsonb(tenant_id);
end
$$;

-- Whether no ingest holds a meter. The lock is given back at once, by rolling back.
create or replace function fleet._is_idle(tenant_id integer, meter_id integer)
returns boolean language plpgsql as $$
declare
    idle boolean;
begin
    perform from metering.meter_state st
    where st.tenant_id = _is_idle.tenant_id and st.meter_id = _is_idle.meter_id
    for no key update skip locked;
    idle := found;
    raise sqlstate 'WP000';
exception when sqlstate 'WP000' then
    return idle;
end
$$;

-- Whether nobody is adding a site or a meter, likewise.
create or replace function fleet._catalog_is_idle(tenant_id integer)
returns boolean language plpgsql as $$
declare
    idle boolean;
begin
    idle := core._try_lock('metering.catalog', tenant_id);
    raise sqlstate 'WP000';
exception when sqlstate 'WP000' then
    return idle;
end
$$;

-- Plans to send the days of a meter that touch a span.
create or replace function fleet._plan_meter(
    tenant_id integer, meter_id integer, span tstzrange default '(,)'
) returns void language sql as $$
    insert into fleet.resend (tenant_id, since, meter_id, until, row_count)
    select
        _plan_meter.tenant_id, metering._day_start(d.day, s.time_zone), _plan_meter.meter_id,
        metering._day_start(d.day + 1, s.time_zone), d.samples
    from metering.meter m
    join metering.site s using (tenant_id, site_id)
    join metering._day_totals d using (tenant_id, meter_id)
    where m.tenant_id = _plan_meter.tenant_id and m.meter_id = _plan_meter.meter_id
        and d.samples > 0 and span && tstzrange(
            metering._day_start(d.day, s.time_zone), metering._day_start(d.day + 1, s.time_zone)
        )
    on conflict on constraint resend_pkey do update set row_count = excluded.row_count
$$;

-- An ingest that began before the link opened announces nothing, and may commit at any time. So a
-- meter that is held has what is visible of it planned now, and all of it again once it is idle.
create or replace function fleet._plan_history(tenant_id integer)
returns void language plpgsql as $$
declare
    complete boolean := fleet._catalog_is_idle(tenant_id);
    meter record;
    idle boolean;
begin
    for meter in
        select m.meter_id, p.is_final is null as is_new
        from metering.meter m
        left join fleet.planned_meter p
            on p.tenant_id = _plan_history.tenant_id and p.meter_id = m.meter_id
        where m.tenant_id = _plan_history.tenant_id and p.is_final is not true
    loop
        idle := fleet._is_idle(tenant_id, meter.meter_id);
        complete := complete and idle;
        continue when not (idle or meter.is_new);
        perform fleet._plan_meter(tenant_id, meter.meter_id);
        insert into fleet.planned_meter (tenant_id, meter_id, is_final)
        values (tenant_id, meter.meter_id, idle)
        on conflict on constraint planned_meter_pkey do update set is_final = excluded.is_final;
    end loop;
    if complete then
        delete from fleet.planned_meter p where p.tenant_id = _plan_history.tenant_id;
        update fleet.link l set history_planned = true where l.tenant_id = _plan_history.tenant_id;
    end if;
end
$$;

-- Moves the oldest days to resend into the outbox, about so many rows of them. Returns whether
-- there were any.
create or replace function fleet._top_up(tenant_id integer, wanted integer)
returns boolean language plpgsql as $$
declare
    day fleet.resend;
    times timestamptz[];
begin
    for day in
        select * from fleet.resend r where r.tenant_id = _top_up.tenant_id
        order by r.since, r.meter_id, r.until limit 1000
    loop
        times := array(
            select r.time from metering._read(tenant_id, day.meter_id, day.since, day.until) r
            order by 1
        );
        insert into fleet.outbox (tenant_id, meter_id, row_count, queued_at, times)
        select tenant_id, day.meter_id, cardinality(e.times), day.queued_at, e.times
        from fleet._entries(times) e;
        delete from fleet.resend r
        where r.tenant_id = _top_up.tenant_id
            and (r.since, r.meter_id, r.until) = (day.since, day.meter_id, day.until);
        wanted := wanted - cardinality(times);
        exit when wanted <= 0;
    end loop;
    return found;
end
$$;
