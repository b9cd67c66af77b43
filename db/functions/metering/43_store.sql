-- Announces readings that are new or merged on the topic metering.readings, as {meter_id, times}.
create or replace function metering._announce(tenant_id integer, batch metering.series[])
returns void language plpgsql as $$
begin
    if core._has_subscribers('metering.readings') then
        perform core._publish('metering.readings', tenant_id, jsonb_agg(
            jsonb_build_object('meter_id', s.meter_id, 'times', s.times)
        ))
        from unnest(batch) s;
    end if;
end
$$;

-- Stores and totals series of locked meters that no tail has taken.
create or replace function metering._store_in_full(
    tenant_id integer, batch metering.series[], import_id bigint,
    out accepted integer, out conflicts integer
) language plpgsql as $$
declare
    fresh metering.series[];
    others metering.series[];
    journalled metering.series[];
    stale integer[];
    merged record;
begin
    conflicts := 0;
    -- Rows that rise in time, where the meter has no reading, can repeat nothing.
    select
        array_agg(c.series) filter (where c.is_new),
        array_agg(c.series) filter (where not c.is_new),
        coalesce(sum(cardinality((c.series).times)) filter (where c.is_new), 0),
        array_agg(c.series) filter (where c.is_journalled or import_id is not null),
        array_agg((c.series).meter_id) filter (where c.is_stale)
    into fresh, others, accepted, journalled, stale
    from (
        select
            s as series, st.stale_from is not null and st.last_at >= any(s.times) as is_stale,
            upper(st.journalled) > any(s.times) as is_journalled,
            case
                when exists (select from metering._steps(s.times) t where t.item <= t.previous)
                    then false
                when s.times[1] > coalesce(st.last_at, '-infinity') then true
                else metering._is_vacant(
                    _store_in_full.tenant_id, s.meter_id, s.times[1], metering._last(s.times)
                )
            end as is_new
        from unnest(batch) s
        cross join metering._state(tenant_id, s.meter_id) st
        offset 0
    ) c;
    if journalled is not null then
        if metering._journal(tenant_id, journalled, import_id) then
            accepted := (select sum(cardinality(s.times)) from unnest(journalled) s);
            return;
        end if;
    end if;
    if stale is not null then
        perform metering._catch_up(tenant_id, meter_id) from unnest(stale) meter_id;
    end if;
    if others is not null then
        merged := metering._merge(tenant_id, others);
        fresh := fresh || merged.fresh;
        accepted := accepted + merged.accepted;
        conflicts := merged.differing;
    end if;

    if accepted > 0 then
        perform metering._insert(tenant_id, fresh);
        perform metering._total(tenant_id, fresh);
        perform metering._announce(tenant_id, fresh);
    end if;
end
$$;

-- Stores series of known meters, one for each. Tells how many rows brought something new, and how
-- many differ from what is stored. If a meter has been removed meanwhile, it stores nothing and
-- gives nulls.
create or replace function metering._store(
    tenant_id integer, batch metering.series[], import_id bigint default null,
    out accepted integer, out conflicts integer
) language plpgsql as $$
declare
    meter_ids integer[];
    taken integer[] := array[]::integer[];
    plain metering.series[] := batch;
    others metering.series[];
    stored record;
begin
    select array_agg((s).meter_id), coalesce(sum(cardinality((s).times)), 0), 0
    into meter_ids, accepted, conflicts
    from (select unnest(batch)) u (s);
    if meter_ids is null then
        return;
    elsif metering._lock_meters(tenant_id, meter_ids) < cardinality(meter_ids) then
        accepted := null;
        conflicts := null;
        return;
    elsif import_id is null then
        taken := metering._extend_tails(tenant_id, batch);
    end if;

    if cardinality(taken) < cardinality(meter_ids) then
        select
            array_agg(s) filter (where k.is_taken), array_agg(s) filter (where not k.is_taken),
            coalesce(sum(cardinality(s.times)) filter (where k.is_taken), 0)
        into plain, others, accepted
        from unnest(batch) s
        cross join lateral (
            select (taken[width_bucket(s.meter_id, taken)] = s.meter_id) is true
        ) k (is_taken);
        stored := metering._store_in_full(tenant_id, others, import_id);
        accepted := accepted + stored.accepted;
        conflicts := stored.conflicts;
    end if;
    if plain is not null then
        perform metering._insert(tenant_id, plain);
        perform metering._announce(tenant_id, plain);
    end if;
end
$$;
