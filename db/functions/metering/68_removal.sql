-- Removing meters and sites. A record of each stays.

-- Deletes what no foreign key deletes with locked meters, and returns how many readings that was.
create or replace function metering._erase_meters(tenant_id integer, meter_ids integer[])
returns bigint language plpgsql as $$
declare
    readings bigint;
begin
    select coalesce(sum(d.samples), 0) into readings from metering._day_totals d
    where d.tenant_id = _erase_meters.tenant_id and d.meter_id = any(meter_ids);
    perform metering._delete_totals(tenant_id, meter_ids);
    delete from metering.reading t
    where t.tenant_id = _erase_meters.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.run t
    where t.tenant_id = _erase_meters.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.block t
    where t.tenant_id = _erase_meters.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.conflict t
    where t.tenant_id = _erase_meters.tenant_id and t.meter_id = any(meter_ids);
    return readings;
end
$$;

create or replace function metering._remove_meter(
    tenant_id integer, meter_id integer, reason text, author text
) returns bigint language plpgsql as $$
declare
    readings bigint;
begin
    perform core._lock('metering.catalog', tenant_id);
    perform metering._lock_meters(tenant_id, array[meter_id]);
    readings := metering._erase_meters(tenant_id, array[meter_id]);
    insert into metering.removal (
        tenant_id, uuid, kind, id, name, site, readings, reason, removed_by
    )
    select
        _remove_meter.tenant_id, m.uuid, 'device', _remove_meter.meter_id, m.device, s.name,
        readings, metering._checked_reason(reason), metering._author(author)
    from metering.meter m
    join metering.site s on s.tenant_id = _remove_meter.tenant_id and s.site_id = m.site_id
    where m.tenant_id = _remove_meter.tenant_id and m.meter_id = _remove_meter.meter_id;
    update metering.meter sub set parent_uuid = m.parent_uuid, updated_at = clock_timestamp()
    from metering.meter m
    where m.tenant_id = _remove_meter.tenant_id and m.meter_id = _remove_meter.meter_id
        and sub.tenant_id = m.tenant_id and sub.parent_uuid = m.uuid;
    delete from metering.meter m
    where m.tenant_id = _remove_meter.tenant_id and m.meter_id = _remove_meter.meter_id;
    return readings;
end
$$;

-- Its meters go with it. What a meter that has moved away measured here passes to its next site.
create or replace function metering._remove_site(
    tenant_id integer, site_id integer, reason text, author text
) returns bigint language plpgsql as $$
declare
    meter_ids integer[];
    readings bigint;
begin
    perform core._lock('metering.catalog', tenant_id);
    meter_ids := array(
        select m.meter_id from metering.meter m
        where m.tenant_id = _remove_site.tenant_id and m.site_id = _remove_site.site_id
    );
    perform metering._lock_meters(tenant_id, meter_ids);
    select coalesce(sum(metering._remove_meter(tenant_id, id, reason, author)), 0) into readings
    from unnest(meter_ids) id;

    with moves as (
        delete from metering.correction c
        where c.tenant_id = _remove_site.tenant_id and c.site_id = _remove_site.site_id
        returning c.meter_id
    )
    select array_agg(distinct k.meter_id) into meter_ids from moves k;
    perform metering._note_stays(tenant_id, id) from unnest(meter_ids) id;

    insert into metering.removal (tenant_id, uuid, kind, id, name, readings, reason, removed_by)
    select
        _remove_site.tenant_id, s.uuid, 'site', _remove_site.site_id, s.name, readings,
        metering._checked_reason(reason), metering._author(author)
    from metering.site s
    where s.tenant_id = _remove_site.tenant_id and s.site_id = _remove_site.site_id;
    delete from metering.site s
    where s.tenant_id = _remove_site.tenant_id and s.site_id = _remove_site.site_id;
    return readings;
end
$$;

create or replace function metering.remove_device(
    tenant text, device text, reason text, author text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform core._lock('metering.catalog', id);
    return metering._remove_meter(
        id, (metering._find_meter(id, device)).meter_id, metering._checked_reason(reason),
        metering._author(author)
    );
end
$$;
comment on function metering.remove_device(text, text, text, text) is
'Deletes a meter with its readings, totals and corrections, for good, and returns how many '
'readings. metering.removals keeps a record. To keep its history, make it inactive instead.';

create or replace function metering.remove_site(
    tenant text, site text, reason text, with_devices boolean default false,
    author text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    place metering.site;
    held record;
begin
    perform core._lock('metering.catalog', id);
    place := metering._find_site(id, site);
    select count(*) as stays, min(m.device) filter (where m.site_id <> t.site_id) as moved into held
    from metering.stay t
    join metering.meter m using (tenant_id, meter_id)
    where t.tenant_id = id and t.site_id = place.site_id;
    if held.moved is not null then
        raise exception 'the site "%" holds the earlier days of the meter "%"', site, held.moved
        using errcode = 'WP409',
            hint = 'Make the site inactive instead, or first undo that meter''s move.';
    elsif held.stays > 0 and with_devices is not true then
        raise exception 'the site "%" has meters', site
        using errcode = 'WP409', hint = 'Move or remove them first, or give with_devices.';
    end if;
    return metering._remove_site(
        id, place.site_id, metering._checked_reason(reason), metering._author(author)
    );
end
$$;
comment on function metering.remove_site(text, text, text, boolean, text) is
'Deletes a site that has no meters, or with_devices those too, for good, and returns how many '
'readings. metering.removals keeps a record.';

-- Deletes all that is kept of a tenant's meters, and returns how many readings that was.
create or replace function metering._erase_tenant(tenant_id integer)
returns bigint language plpgsql as $$
declare
    meter_ids integer[];
    readings bigint;
begin
    perform core._lock('metering.catalog', tenant_id);
    meter_ids := array(
        select m.meter_id from metering.meter m where m.tenant_id = _erase_tenant.tenant_id
    );
    perform metering._lock_meters(tenant_id, meter_ids);
    readings := metering._erase_meters(tenant_id, meter_ids);
    delete from metering.waiting_row t where t.tenant_id = _erase_tenant.tenant_id;
    delete from metering.import t where t.tenant_id = _erase_tenant.tenant_id;
    delete from metering.removal t where t.tenant_id = _erase_tenant.tenant_id;
    delete from metering.site t where t.tenant_id = _erase_tenant.tenant_id;
    return readings;
end
$$;

create or replace view metering.removals with (security_barrier) as
select
    v.tenant,
    r.kind,
    r.name,
    r.site,
    r.readings,
    r.removed_by as author,
    r.reason,
    r.removed_at,
    r.uuid
from metering.removal r
join core._visible_on_nodes v using (tenant_id);
comment on view metering.removals is 'Meters and sites that have been removed, by whom and why.';
