-- Each list picks its keys from an index and only then reads the view, so a page costs the same
-- at any depth. A search inside names needs a scan, so only a tenant of up to 50,000 rows gets it.

create or replace function beacon._search_businesses(
    tenant_id integer, search text, after bigint, page_size integer
) returns bigint[] language plpgsql stable set plan_cache_mode = force_custom_plan as $$
declare
    wanted text := lower(search);
    wanted_id bigint := case when search ~ '^-?[0-9]{1,18}$' then search::bigint end;
    after_name text := coalesce(
        (
            select lower(b.name) from beacon.business b
            where b.tenant_id = _search_businesses.tenant_id and b.business_id = after
        ),
        ''
    );
    -- The range to read. It has one lower bound: of two, the index might start at the lesser.
    low text collate "C" := after_name;
    low_id bigint := coalesce(after, 0);
    high text := repeat(chr(1114111), 2);
begin
    -- The shards' counts are the quick way to know.
    if (
        select sum(s.business_count) from beacon.shard s
        where s.tenant_id = _search_businesses.tenant_id
    ) > 50000
        or exists (
            select from beacon.business b
            where b.tenant_id = _search_businesses.tenant_id offset 50000
        ) then
        if low < wanted then
            low := wanted;
            low_id := -9223372036854775808;
        end if;
        high := wanted || high;
    end if;
    return array(
        select m.business_id from (
            (
                select lower(b.name) collate "C" as key, b.business_id from beacon.business b
                where b.tenant_id = _search_businesses.tenant_id and b.removed_at is null
                    and (lower(b.name) collate "C", b.business_id) >= (low, low_id)
                    and lower(b.name) collate "C" <= high
                    and b.business_id is distinct from after and strpos(lower(b.name), wanted) > 0
                order by 1, 2 limit page_size
            )
            union
            select lower(b.name) collate "C", b.business_id from beacon.business b
            where b.tenant_id = _search_businesses.tenant_id and b.business_id = wanted_id
                and b.removed_at is null
                and (lower(b.name) collate "C", b.business_id) > (after_name, coalesce(after, 0))
        ) m
        order by m.key, m.business_id limit page_size
    );
end
$$;

create or replace function beacon.list_businesses(
    tenant text, search text default null, after bigint default null, page_size integer default 100
) returns setof beacon.businesses language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    size integer := core._page_size(page_size);
    page bigint[];
begin
    if btrim(search) <> '' then
        page := beacon._search_businesses(id, left(btrim(search), 201), after, size);
    else
        page := array(
            select b.business_id from beacon.business b
            where b.tenant_id = id and b.removed_at is null
                and (after is null or b.business_id > after)
            order by 1 limit size
        );
    end if;
    return query
    select * from beacon.businesses b
    where b.tenant = list_businesses.tenant and b.business_id = any(page)
    order by array_position(page, b.business_id);
end
$$;
comment on function beacon.list_businesses(text, text, bigint, integer) is
'A page of businesses after a business_id: in id order, or in name order for a search. A search '
'finds an id or the start of a name, and with up to 50,000 businesses any part of a name.';

create or replace function beacon.list_service_points(
    tenant text, business_id bigint, search text default null, after bigint default null,
    page_size integer default 100
) returns setof beacon.service_points language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    business beacon.business := beacon._business(core._tenant_id(tenant), business_id);
    wanted text := lower(btrim(coalesce(search, '')));
    page bigint[] := array(
        select p.service_point_id from beacon.service_point p
        where p.tenant_id = business.tenant_id and p.business_id = list_service_points.business_id
            and p.removed_at is null and (after is null or p.service_point_id > after)
            and (strpos(lower(p.name), wanted) > 0 or p.service_point_id::text = wanted)
        order by 1 limit core._page_size(page_size)
    );
begin
    return query
    select * from beacon.service_points p
    where p.tenant = list_service_points.tenant and p.business_id = list_service_points.business_id
        and p.service_point_id = any(page)
    order by p.service_point_id;
end
$$;
comment on function beacon.list_service_points(text, bigint, text, bigint, integer) is
'A page of a business''s service points after an id. A search finds an id or any part of a name.';

create or replace function beacon.list_hardware(
    tenant text, search text default null, status text default null,
    business_id bigint default null, after text default null, page_size integer default 100
) returns setof beacon.hardware_health language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    wanted text := coalesce(left(btrim(search), 65), '');
    digits text := upper(regexp_replace(wanted, '[\s:._-]', '', 'g'));
    -- The ranges of ids to read: all of them, or those that start as typed or as that MAC would.
    prefixes text[] := case
        when wanted = ''
            or not exists (select from beacon.unit u where u.tenant_id = id offset 50000)
        then array['']
        else array[wanted, regexp_replace(digits, '(..)(?!$)', '\1:', 'g')]
    end;
    page text[];
begin
    if status not in ('unassigned', 'assigned', 'verified', 'retired') then
        raise exception 'there is no status "%"', left(status, 50)
        using errcode = 'WP400', hint = 'Use unassigned, assigned, verified or retired.';
    end if;
    page := array(
        select distinct m.hardware_id
        from unnest(prefixes) prefix, lateral (
            select u.hardware_id from beacon.unit u
            where u.tenant_id = id and u.hardware_id is distinct from after
                and u.hardware_id between greatest(prefix collate "C", after)
                    and prefix || repeat(chr(1114111), 2)
                and (list_hardware.status is null or u.status = list_hardware.status)
                and (list_hardware.business_id is null or u.business_id = list_hardware.business_id)
                and strpos(upper(translate(u.hardware_id, ' :._-', '')), digits) > 0
            order by 1 limit core._page_size(page_size)
        ) m
        order by 1 limit core._page_size(page_size)
    );
    return query
    select * from beacon.hardware_health h
    where h.tenant = list_hardware.tenant and h.hardware_id = any(page)
    order by h.hardware_id;
end
$$;
comment on function beacon.list_hardware(text, text, text, bigint, text, integer) is
'A page of beacons and their health after a hardware_id. A search finds the start of an id, and '
'with up to 50,000 beacons any part of one; a MAC may be in any case and with any separator.';

create or replace function beacon.list_hardware_history(
    tenant text, hardware_id text, after bigint default null, page_size integer default 100
) returns setof beacon.hardware_history language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(core._tenant_id(tenant), hardware_id);
begin
    return query
    select * from beacon.hardware_history h
    where h.tenant = list_hardware_history.tenant and h.hardware_id = unit.hardware_id
        and (after is null or h.event_id < after)
    order by h.event_id desc limit core._page_size(page_size);
end
$$;
comment on function beacon.list_hardware_history(text, text, bigint, integer) is
'A page of one beacon''s history, newest first, after an event_id.';

create or replace function beacon.get_business(tenant text, business_id bigint)
returns setof beacon.businesses language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
begin
    perform beacon._business(core._tenant_id(tenant), business_id);
    return query
    select * from beacon.businesses b
    where b.tenant = get_business.tenant and b.business_id = get_business.business_id;
end
$$;
comment on function beacon.get_business(text, bigint) is 'One business, or WP404.';

create or replace function beacon.get_service_point(
    tenant text, business_id bigint, service_point_id bigint
) returns setof beacon.service_points language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
begin
    perform beacon._service_point(core._tenant_id(tenant), business_id, service_point_id);
    return query
    select * from beacon.service_points p
    where p.tenant = get_service_point.tenant and p.business_id = get_service_point.business_id
        and p.service_point_id = get_service_point.service_point_id;
end
$$;
comment on function beacon.get_service_point(text, bigint, bigint) is
'One service point, or WP404.';
