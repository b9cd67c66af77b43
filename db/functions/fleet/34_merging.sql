-- Merging a meter that a hub holds twice, as it does if it could not match a rebuilt site's.

create or replace view fleet.doubled_devices with (security_barrier) as
select v.tenant, m.device, twin.device as twin
from core._visible_on_nodes v
join metering.meter twin using (tenant_id)
join metering.meter m
    on twin.tenant_id = m.tenant_id and m.device = left(twin.device, -37)
where twin.device like '%~' || twin.uuid::text;
comment on view fleet.doubled_devices is
'Meters that came under an id that another had. If the two are one meter, it counts twice until '
'fleet.merge_devices merges them.';

-- Stores all that one meter holds as another's. Where they differ, the other's values stand.
create or replace function fleet._pour(tenant_id integer, from_meter integer, into_meter integer)
returns bigint language plpgsql as $$
declare
    since timestamptz;
    part metering.series;
    added bigint := 0;
begin
    perform metering._lock_meters(tenant_id, array[from_meter, into_meter]);
    for since in
        select generate_series(st.first_at, st.last_at, '240 hours')
        from metering.meter_state st
        where st.tenant_id = _pour.tenant_id and st.meter_id = from_meter
    loop
        part := metering._read_series(tenant_id, from_meter, since, since + '240 hours');
        continue when part.times is null;
        part.meter_id := into_meter;
        added := added + (metering._store(tenant_id, array[part])).accepted;
    end loop;
    perform metering._save_correction(jsonb_populate_record(
        row(c.*)::metering.correction, jsonb_build_object('meter_id', into_meter)
    ))
    from metering.correction c where c.tenant_id = _pour.tenant_id and c.meter_id = from_meter;
    return added;
end
$$;

-- Once the last meter of a doubled site is merged, so is the site.
create or replace function fleet._merge_sites(
    tenant_id integer, gone_id integer, kept_id integer, reason text, author text
) returns void language plpgsql as $$
declare
    gone metering.site;
    kept metering.site;
begin
    select s.* into gone from metering.site s
    where s.tenant_id = _merge_sites.tenant_id and s.site_id = gone_id;
    select s.* into kept from metering.site s
    where s.tenant_id = _merge_sites.tenant_id and s.site_id = kept_id;
    if kept.name <> metering._distinct_name(gone.name, kept.uuid, true) or exists (
        select 1 from metering.stay t
        where t.tenant_id = _merge_sites.tenant_id and t.site_id = gone_id
    ) then
        return;
    end if;
    update metering.tariff_assignment a set site_id = kept_id
    where a.tenant_id = _merge_sites.tenant_id and a.site_id = gone_id and not exists (
        select 1 from metering.tariff_assignment k
        where k.tenant_id = _merge_sites.tenant_id and k.site_id = kept_id
    );
    update metering.site s set uuid = gen_random_uuid()
    where s.tenant_id = _merge_sites.tenant_id and s.site_id = gone_id;
    perform metering._remove_site(tenant_id, gone_id, reason, author);
    perform fleet._note_former_id(tenant_id, 'sites', gone.uuid, kept.uuid, gone.name, 'merged');
    kept.name := gone.name;
    perform metering._save_site(kept);
end
$$;

create or replace function fleet._merge_meters(
    tenant_id integer, devices text[], reason text, author text,
    out device text, out measurements bigint
) language plpgsql as $$
declare
    gone metering.meter;
    kept metering.meter;
begin
    perform core._lock('metering.catalog', tenant_id);
    gone := metering._find_meter(tenant_id, devices[1]);
    kept := metering._find_meter(tenant_id, devices[2]);
    if gone.meter_id = kept.meter_id then
        raise exception 'a meter cannot be merged with itself'
        using errcode = 'WP400', hint = 'Name the two that fleet.doubled_devices shows.';
    elsif gone.meter_id > kept.meter_id then
        gone := kept;
        kept := metering._find_meter(tenant_id, devices[1]);
    end if;
    if (gone.multiplier, gone.register) <> (kept.multiplier, kept.register) then
        raise exception 'the two meters differ in multiplier or register'
        using errcode = 'WP409', hint = 'Give both the right one, with "waypost meters update".';
    end if;
    measurements := fleet._pour(tenant_id, gone.meter_id, kept.meter_id);
    perform fleet._pass_sub_meters(gone, kept.uuid);
    kept := metering._find_meter(tenant_id, kept.device);
    update metering.tariff_assignment a set meter_id = kept.meter_id
    where a.tenant_id = _merge_meters.tenant_id and a.meter_id = gone.meter_id and not exists (
        select 1 from metering.tariff_assignment k
        where k.tenant_id = _merge_meters.tenant_id and k.meter_id = kept.meter_id
    );
    -- Its own UUID is not to count as removed, in case a restored site comes with it again.
    update metering.meter m set uuid = gen_random_uuid()
    where m.tenant_id = _merge_meters.tenant_id and m.meter_id = gone.meter_id;
    reason := left('Merged: ' || reason, 1000);
    perform metering._remove_meter(tenant_id, gone.meter_id, reason, author);
    perform fleet._note_former_id(
        tenant_id, 'devices', gone.uuid, kept.uuid, gone.device, 'merged'
    );
    if kept.device = metering._distinct_name(gone.device, kept.uuid, true) then
        kept.device := gone.device;
        perform metering._save_meter(kept);
    end if;
    perform fleet._merge_sites(tenant_id, gone.site_id, kept.site_id, reason, author);
    device := kept.device;
end
$$;

create or replace function fleet.merge_devices(
    code text, device text, twin text, reason text, author text default null,
    out merged_as text, out measurements bigint
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    select m.device, m.measurements into merged_as, measurements
    from fleet._merge_meters(
        (fleet._find_customer(code)).tenant_id, array[device, twin],
        metering._checked_reason(reason), metering._author(author)
    ) m;
    perform fleet._note_change(code, 'meters merged', jsonb_build_object(
        'devices', array[device, twin], 'merged_as', merged_as, 'measurements', measurements,
        'reason', reason, 'author', metering._author(author)
    ));
end
$$;
comment on function fleet.merge_devices(text, text, text, text, text) is
'Makes one meter of two of a customer''s, for good. The one that came later stays, since the site '
'sends that one, and gains the other''s readings, corrections and sub-meters, and its tariffs if '
'it has none. Returns its id, and how many readings it gained.';
