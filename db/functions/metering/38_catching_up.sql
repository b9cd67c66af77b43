-- Totals that an earlier release stored are checked against the present rule in the background,
-- oldest first. A meter's stale_from says how far that has come.

create or replace function metering._days_of(st metering.meter_state, s metering.stretch)
returns metering.day[] language plpgsql as $$
begin
    return array(
        select row(d.*)::metering.day
        from metering.day d
        where d.tenant_id = st.tenant_id and d.meter_id = st.meter_id and d.day = any(array(
            select c.day from metering._days(s.time_zone, s.since, s.until) c
        ))
    );
end
$$;

-- A day may be totalled in several steps. Its record runs from before the first to after the last.
create or replace function metering._note_revisions(
    st metering.meter_state, former metering.day[], present metering.day[]
) returns void language plpgsql as $$
begin
    insert into metering.revised_day (tenant_id, meter_id, day, old_in, old_out, new_in, new_out)
    select st.tenant_id, st.meter_id, c.*
    from (
        select
            day, coalesce(o.energy_in, 0), coalesce(o.energy_out, 0), coalesce(n.energy_in, 0),
            coalesce(n.energy_out, 0)
        from unnest(former) o
        full join unnest(present) n using (day)
    ) c (day, old_in, old_out, new_in, new_out)
    where metering._differs(c.old_in - c.new_in, c.old_out - c.new_out)
    on conflict on constraint revised_day_pkey do update set
        new_in = excluded.new_in, new_out = excluded.new_out, revised_at = excluded.revised_at;
end
$$;

-- By more than rounding: a tenth of a watt-hour.
create or replace function metering._differs(
    change_in double precision, change_out double precision
) returns boolean language sql immutable parallel safe as $$
    select greatest(abs(change_in), abs(change_out)) > 1e5
$$;
grant execute on function metering._differs to waypost_app, waypost_analyst;

-- Checks a meter's stale totals, in steps of about 10,000 readings or 2,000 hours: so many steps,
-- or all. Returns its state, with its tail folded and no open hour.
create or replace function metering._catch_up(
    tenant_id integer, meter_id integer, steps integer default null
) returns metering.meter_state language plpgsql
set plan_cache_mode = force_generic_plan as $$
declare
    st metering.meter_state := metering._locked_state(tenant_id, meter_id);
    rules metering._meter_rules := metering._rules(tenant_id, meter_id);
    until timestamptz;
begin
    perform metering._fold_tails(tenant_id, array[meter_id]);
    st.open_hour := null;
    while st.stale_from is not null and (steps > 0) is not false loop
        select min(c.hour) into until
        from (
            select h.hour, sum(greatest(h.samples, 5)) over (order by h.hour) as effort
            from metering.hour h
            where h.tenant_id = _catch_up.tenant_id and h.meter_id = _catch_up.meter_id
                and h.hour > st.stale_from
            order by h.hour
            limit 2000
        ) c
        where c.effort >= 10000;
        st := metering._retotal_span(rules, st, st.stale_from, coalesce(until, st.last_at));
        st.stale_from := case when until < st.last_at then until end;
        steps := steps - 1;
    end loop;
    perform metering._save_states(array[st]);
    return st;
end
$$;

-- One meter a round, so that no two are held at once.
create or replace function metering._catch_up_due()
returns bigint language plpgsql as $$
declare
    due record;
begin
    select st.tenant_id, st.meter_id into due
    from metering.meter_state st
    where st.stale_from is not null
    order by st.stale_from
    limit 1;
    if not found then
        return 0;
    end if;
    perform metering._catch_up(due.tenant_id, due.meter_id, 1);
    return 1;
end
$$;
call core._register_job('metering.catch_up', 'metering._catch_up_due', '1 minute');

create or replace view metering.revised_totals with (security_barrier) as
select
    m.tenant,
    m.device,
    r.day,
    r.old_in / 1e9 as old_kwh_imported,
    r.new_in / 1e9 as kwh_imported,
    r.old_out / 1e9 as old_kwh_exported,
    r.new_out / 1e9 as kwh_exported,
    r.revised_at,
    m.site
from metering._visible_meters m
join metering.revised_day r using (tenant_id, meter_id)
where metering._differs(r.old_in - r.new_in, r.old_out - r.new_out);
comment on view metering.revised_totals is
'Days whose energy changed when an upgrade had them totalled again by a better rule.';
