create or replace function metering._checked_note(what text, note text)
returns text language plpgsql immutable as $$
begin
    if length(note) > 1000 then
        raise exception 'the % is too long', what
        using errcode = 'WP400', hint = 'Give at most 1,000 characters.';
    end if;
    return nullif(note, '');
end
$$;

-- Names are unique within a tenant, but the sites that feed a hub need not keep them so.
create or replace function metering._distinct_name(name text, uuid uuid, taken boolean)
returns text language sql immutable as $$
    select case when taken then left(name, 160) || '~' || uuid::text else name end
$$;

-- The id of a removed site or meter is not given again, so nothing of it can pass to a later one.
create or replace function metering._next_id(tenant_id integer, kind text, highest integer)
returns integer language plpgsql stable as $$
begin
    return 1 + greatest(0, highest, (
        select max(r.id) from metering.removal r
        where r.tenant_id = _next_id.tenant_id and r.kind = _next_id.kind
    ));
end
$$;

create or replace function metering._find_site(tenant_id integer, name text)
returns metering.site language plpgsql stable as $$
declare
    site metering.site;
begin
    select s.* into site from metering.site s
    where s.tenant_id = _find_site.tenant_id and s.name = _find_site.name;
    if not found then
        raise exception 'there is no site "%"', left(name, 200)
        using errcode = 'WP404', hint = 'Add it with "waypost sites add" or metering.add_site.';
    end if;
    return site;
end
$$;

-- Every change to a site passes here, with the tenant's lock "metering.catalog" held.
-- updated_at moves only when something has changed.
create or replace function metering._save_site(site metering.site)
returns metering.site language plpgsql as $$
declare
    previous metering.site;
    meter_ids integer[];
begin
    select s.* into previous
    from metering.site s where s.tenant_id = site.tenant_id and s.uuid = site.uuid;
    site.site_id := coalesce(previous.site_id, metering._next_id(site.tenant_id, 'site', (
        select max(s.site_id) from metering.site s where s.tenant_id = site.tenant_id
    )));
    site.name := core._checked_name('site''s name', site.name);
    site.time_zone := core._checked_time_zone(site.time_zone);
    site.address := metering._checked_note('address', site.address);
    site.is_active := coalesce(site.is_active, true);
    site.updated_at := previous.updated_at;
    if site is not distinct from previous then
        return site;
    end if;

    site.updated_at := clock_timestamp();
    insert into metering.site (
        tenant_id, site_id, uuid, name, time_zone, address, municipality_id, is_active, updated_at
    ) select site.*
    on conflict on constraint site_pkey do update set
        name = excluded.name, time_zone = excluded.time_zone, address = excluded.address,
        municipality_id = excluded.municipality_id, is_active = excluded.is_active,
        updated_at = excluded.updated_at;
    if site.time_zone <> previous.time_zone then
        meter_ids := array(
            select m.meter_id from metering.meter m
            where m.tenant_id = site.tenant_id and m.site_id = site.site_id
        );
        perform metering._note_stays(site.tenant_id, id) from unnest(meter_ids) id;
        perform metering._replay(site.tenant_id, meter_ids);
    end if;
    return site;
exception when unique_violation then
    raise exception 'another site has the name "%"', site.name
    using errcode = 'WP409', hint = 'Choose a name that metering.sites does not show.';
end
$$;

-- Makes a site what another database says it is. Without a time zone, it keeps its own or is UTC.
create or replace function metering._upsert_site(
    tenant_id integer, uuid uuid, name text, time_zone text default null,
    address text default null, municipality_id integer default null, is_active boolean default true
) returns integer language plpgsql as $$
declare
    site metering.site;
begin
    perform core._lock('metering.catalog', tenant_id);
    select s.* into site from metering.site s
    where s.tenant_id = _upsert_site.tenant_id and s.uuid = _upsert_site.uuid;
    site.tenant_id := tenant_id;
    site.uuid := uuid;
    site.name := metering._distinct_name(name, uuid, exists (
        select from metering.site s
        where s.tenant_id = _upsert_site.tenant_id and s.name = _upsert_site.name
            and s.uuid <> _upsert_site.uuid
    ));
    site.time_zone := coalesce(time_zone, site.time_zone, 'UTC');
    site.address := address;
    site.municipality_id := municipality_id;
    site.is_active := is_active;
    return (metering._save_site(site)).site_id;
end
$$;

create or replace function metering.add_site(
    tenant text, name text, time_zone text default 'UTC',
    address text default null, municipality_id integer default null
) returns uuid language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    site metering.site;
begin
    perform core._lock('metering.catalog', id);
    select s.* into site from metering.site s where s.tenant_id = id and s.name = add_site.name;
    if site.time_zone <> core._checked_time_zone(time_zone) then
        raise exception 'the site "%" exists, in the time zone %', name, site.time_zone
        using errcode = 'WP409',
            hint = 'Change it with "waypost sites update" or metering.update_site.';
    end if;
    site.uuid := coalesce(site.uuid, gen_random_uuid());
    perform metering._upsert_site(
        id, site.uuid, name, time_zone, coalesce(address, site.address),
        coalesce(municipality_id, site.municipality_id), site.is_active
    );
    return site.uuid;
end
$$;
comment on function metering.add_site(text, text, text, text, integer) is
'Adds a site, unless it exists, and returns its UUID. Its time zone sets the hours, days and '
'months of its meters.';

create or replace function metering.update_site(
    tenant text, site text, name text default null, time_zone text default null,
    address text default null, municipality_id integer default null, is_active boolean default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    changed metering.site;
begin
    perform core._lock('metering.catalog', id);
    changed := metering._find_site(id, site);
    changed.name := coalesce(name, changed.name);
    changed.time_zone := coalesce(time_zone, changed.time_zone);
    changed.address := coalesce(address, changed.address);
    changed.municipality_id := coalesce(municipality_id, changed.municipality_id);
    changed.is_active := coalesce(is_active, changed.is_active);
    perform metering._save_site(changed);
end
$$;
comment on function metering.update_site(text, text, text, text, text, integer, boolean) is
'Changes what is given of a site; an empty address clears it. A new time zone totals the '
'history of its meters again.';

create or replace view metering.sites with (security_barrier) as
select
    v.tenant,
    s.name as site,
    s.time_zone,
    s.address,
    s.municipality_id,
    s.is_active,
    s.uuid,
    s.updated_at
from metering.site s
join core._visible_on_nodes v using (tenant_id);
comment on view metering.sites is 'Places that have meters.';
