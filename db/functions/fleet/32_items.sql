-- The hub takes a batch of what is in a site's catalog.

-- A row's fields by their folded names, or null if it is no readable object.
create or replace function fleet._item_fields(item json)
returns jsonb language plpgsql immutable as $$
begin
    return (
        select jsonb_object_agg(
            fleet._folded(e.key), case when not fleet._is_blank(e.value) then e.value #>> '{}' end
        )
        from json_each(item) e
    );
exception when data_exception then
    return null;
end
$$;

create or replace function fleet._take_site(tenant_id integer, f jsonb)
returns void language plpgsql as $$
begin
    perform metering._upsert_site(
        tenant_id, (f ->> 'id')::uuid, f ->> 'name', f ->> 'timezone', f ->> 'address',
        coalesce(f ->> 'municipalityid', f ->> 'localmunicipalityid')::integer,
        (f ->> 'isactive')::boolean
    );
end
$$;

create or replace function fleet._is_removed(tenant_id integer, uuid uuid)
returns boolean language sql stable as $$
    select exists (
        select 1 from metering.removal r
        where r.tenant_id = _is_removed.tenant_id and r.uuid = _is_removed.uuid
    )
$$;

-- What is removed stays so, whatever a restored site or a late batch says.
create or replace function fleet._refuse_removed(tenant_id integer, uuid uuid)
returns void language plpgsql stable as $$
begin
    if fleet._is_removed(tenant_id, uuid) then
        raise exception 'the hub has removed this site or meter'
        using errcode = 'WP409', hint = 'Remove it at the site too, and then add it again.';
    end if;
end
$$;

-- The UUID as the hub's own id.
create or replace function fleet._meter_id(tenant_id integer, uuid uuid)
returns integer language plpgsql stable as $$
declare
    id integer := (
        select m.meter_id from metering.meter m
        where m.tenant_id = _meter_id.tenant_id and m.uuid = _meter_id.uuid
    );
begin
    if id is null then
        raise exception 'there is no meter %', uuid
        using errcode = 'WP404', detail = 'unknown_device', hint = 'Send the meter first.';
    end if;
    return id;
end
$$;

-- A Waypost site leaves out the settings that are at their defaults. Another sender may not know
-- of them, so what the hub's operator has set stays.
--
-- A parent may come after its sub-meter. A site has checked its own hierarchy, and sends it in any
-- order, so the hub may hold a cycle until the rest arrives. Another sender's is checked here.
create or replace function fleet._take_device(tenant_id integer, f jsonb, from_site boolean)
returns void language plpgsql as $$
declare
    id uuid := (f ->> 'id')::uuid;
    held jsonb := (
        select fleet._item_fields(m.settings::json) from fleet._meters m
        where m.tenant_id = _take_device.tenant_id and m.uuid = id
    );
begin
    if not from_site then
        f := coalesce(held, '{}') || f;
    end if;
    -- When the hub removed that parent, it gave the sub-meter another.
    if fleet._is_removed(tenant_id, (f ->> 'parentid')::uuid) then
        f := f || jsonb_build_object('parentid', held -> 'parentid');
    end if;
    perform metering._upsert_meter(
        tenant_id, id, (f ->> 'siteid')::uuid, f ->> 'externalid', f ->> 'name',
        f ->> 'description', (f ->> 'isactive')::boolean, (f ->> 'wrapsatkwh')::double precision,
        nullif((f ->> 'maxgapseconds')::double precision, 0) * interval '1 second',
        max_power_kw => (f ->> 'maxpowerkw')::double precision,
        multiplier => (f ->> 'multiplier')::double precision, register => f ->> 'register',
        parent_uuid => (f ->> 'parentid')::uuid, role => f ->> 'role'
    );
    if not from_site then
        perform fleet._check_place(tenant_id, id);
    end if;
end
$$;

-- One that the hub never had is recorded too.
create or replace function fleet._take_removal(tenant_id integer, kind text, f jsonb)
returns void language plpgsql as $$
declare
    removed uuid := (f ->> 'id')::uuid;
    reason text := metering._checked_reason(f ->> 'reason');
    author text := metering._author(f ->> 'author');
begin
    perform metering._remove_meter(_take_removal.tenant_id, m.meter_id, reason, author)
    from metering.meter m
    where kind = 'device' and m.tenant_id = _take_removal.tenant_id and m.uuid = removed;
    perform metering._remove_site(_take_removal.tenant_id, s.site_id, reason, author)
    from metering.site s
    where kind = 'site' and s.tenant_id = _take_removal.tenant_id and s.uuid = removed;
    insert into metering.removal (tenant_id, uuid, kind, name, site, reason, removed_by)
    values (
        tenant_id, removed, kind, core._checked_name('name', f ->> 'name'), left(f ->> 'site', 200),
        reason, author
    )
    on conflict do nothing;
end
$$;

create or replace function fleet._take_correction(tenant_id integer, f jsonb)
returns void language plpgsql as $$
declare
    c metering.correction := jsonb_populate_record(null::metering.correction, jsonb_build_object(
        'tenant_id', tenant_id, 'uuid', f -> 'id', 'action', f -> 'action', 'since', f -> 'since',
        'until', f -> 'until', 'factor', f -> 'factor', 'field', f -> 'field',
        'value', f -> 'value', 'author', f -> 'author', 'reason', f -> 'reason',
        'made_at', f -> 'madeat', 'undone_at', f -> 'undoneat', 'undone_by', f -> 'undoneby',
        'undo_reason', f -> 'undoreason'
    ));
begin
    c.meter_id := fleet._meter_id(tenant_id, (f ->> 'deviceid')::uuid);
    select s.site_id into c.site_id
    from metering.site s
    where s.tenant_id = _take_correction.tenant_id and s.uuid = (f ->> 'siteid')::uuid;
    if not found and f ->> 'siteid' is not null then
        raise exception 'there is no site %', f ->> 'siteid'
        using errcode = 'WP404', hint = 'Send the site first.';
    end if;
    perform metering._save_correction(c);
end
$$;

-- Empties a span whose readings the site will send anew. The caller totals the meter again.
create or replace function fleet._take_rewrite(tenant_id integer, f jsonb)
returns void language plpgsql as $$
declare
    meter integer := fleet._meter_id(tenant_id, (f ->> 'deviceid')::uuid);
    since timestamptz := core._parse_time(f ->> 'since');
    until timestamptz := core._parse_time(f ->> 'until');
begin
    if (since < until) is not true then
        raise exception 'the span is missing or empty'
        using errcode = 'WP400', hint = 'Give `since` before `until`, each with its offset.';
    end if;
    perform metering._lock_meters(tenant_id, array[meter]);
    perform metering._delete_readings(tenant_id, meter, since, until);
end
$$;

-- Stores an item. Returns why it could not, or null.
create or replace function fleet._take_item(
    tenant_id integer, batch_type text, item json, batch_ids text[], from_site boolean
) returns text language plpgsql as $$
declare
    f jsonb := fleet._item_fields(item);
    hint text;
    code text;
begin
    if json_typeof(item) <> 'object' or f is null and item::text !~ '^{\s*}$' then
        return 'bad_row: the row is no object, or holds a NUL or broken Unicode. Mend the sender.';
    elsif f ->> 'id' is null then
        return 'bad_row: the row has no id. Give its UUID.';
    end if;
    case batch_type
        when 'sites' then
            perform fleet._refuse_removed(tenant_id, (f ->> 'id')::uuid);
            perform fleet._match_site(tenant_id, f, batch_ids, from_site);
            perform fleet._take_site(tenant_id, f);
        when 'devices' then
            perform fleet._refuse_removed(tenant_id, (f ->> 'id')::uuid);
            perform fleet._match_device(tenant_id, f, batch_ids, from_site);
            perform fleet._take_device(tenant_id, f, from_site);
        when 'corrections' then perform fleet._take_correction(tenant_id, f);
        when 'rewrites' then perform fleet._take_rewrite(tenant_id, f);
        when 'device_removals', 'site_removals' then
            perform fleet._take_removal(tenant_id, split_part(batch_type, '_', 1), f);
        else perform metering._take_tariff_item(tenant_id, batch_type, item::jsonb);
    end case;
    return null;
exception
    when sqlstate 'WP400' or sqlstate 'WP404' or sqlstate 'WP409' then
        get stacked diagnostics hint = pg_exception_hint, code = pg_exception_detail;
        return format('%s: %s. %s', case
            when sqlstate = 'WP404' then coalesce(nullif(code, ''), 'unknown_site') else 'bad_row'
        end, sqlerrm, hint);
    when data_exception then
        return format(
            'bad_row: %s. Send an object whose fields have their types.', left(sqlerrm, 200)
        );
end
$$;

-- With from_site, the sender is a Waypost site that names itself.
create or replace function fleet._take_items(
    tenant_id integer, batch_type text, rows json, from_site boolean
) returns fleet.answer language plpgsql as $$
declare
    began timestamptz := clock_timestamp();
    ids text[] := array(
        select coalesce(lower(fleet._item_fields(item) ->> 'id'), '')
        from json_array_elements(rows) item
    );
    answer fleet.answer;
begin
    perform core._lock('metering.catalog', tenant_id);
    with taken as materialized (
        select
            e.place - 1 as row,
            fleet._take_item(tenant_id, batch_type, e.item, ids, from_site) as reason
        from json_array_elements(rows) with ordinality e (item, place)
    )
    select
        count(*) - count(t.reason),
        coalesce(jsonb_agg(t) filter (where t.reason is not null), '[]')
    into answer.accepted, answer.errors
    from taken t;
    if batch_type = 'rewrites' then
        perform metering._replay(tenant_id, array(
            select m.meter_id from metering.meter m
            where m.tenant_id = _take_items.tenant_id and m.uuid::text in (
                select lower(fleet._item_fields(item) ->> 'deviceid')
                from json_array_elements(rows) item
            )
        ));
        answer.duplicates := 0;
        return answer;
    end if;
    -- A name that was taken a moment ago may have been given up by a later row of the batch.
    if batch_type in ('sites', 'devices') and exists (
        select 1 from fleet._catalog c
        where c.tenant_id = _take_items.tenant_id and c.batch_type = _take_items.batch_type
            and c.label like '%~' || c.uuid::text
    ) then
        perform fleet._take_item(tenant_id, batch_type, item, ids, from_site)
        from json_array_elements(rows) item;
    end if;
    select greatest(answer.accepted - count(*), 0) into answer.duplicates
    from fleet._catalog c
    where c.tenant_id = _take_items.tenant_id and c.batch_type = _take_items.batch_type
        and c.version >= began;
    return answer;
end
$$;
