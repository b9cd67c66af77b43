create or replace view beacon._businesses as
select b.tenant_id, b.business_id, b.name, s.uuid as shard_uuid, b.major
from beacon.business b
left join beacon.shard s using (tenant_id, shard_id)
where b.removed_at is null;

create or replace view beacon.businesses with (security_barrier) as
select v.tenant, b.business_id, b.name, b.shard_uuid, b.major
from beacon._businesses b
join core._visible_tenants v using (tenant_id);
comment on view beacon.businesses is 'Businesses, each with its address once it has one.';

create or replace function beacon._business(tenant_id integer, business_id bigint)
returns beacon.business language plpgsql stable as $$
declare
    business beacon.business;
begin
    select * into business from beacon.business b
    where b.tenant_id = _business.tenant_id and b.business_id = _business.business_id
        and b.removed_at is null;
    if not found then
        raise exception 'there is no business %', business_id
        using errcode = 'WP404', hint = 'Check the id, or add the business first.';
    end if;
    return business;
end
$$;

create or replace function beacon._add_business(tenant_id integer, business_id bigint, name text)
returns void language sql as $$
    insert into beacon.business as b (tenant_id, business_id, name)
    values (
        tenant_id, beacon._required('business id', business_id),
        core._checked_name('business''s name', name)
    )
    on conflict on constraint business_pkey do update set name = excluded.name, removed_at = null
    where b.name <> excluded.name or b.removed_at is not null
$$;

create or replace function beacon.add_business(tenant text, business_id bigint, name text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select beacon._add_business(beacon._lock_tenant(tenant), business_id, name)
$$;
comment on function beacon.add_business(text, bigint, text) is
'Adds a business under your own id, renames it, or brings a removed one back with its address.';

-- Returns the business, with an address. The caller holds the tenant's lock.
create or replace function beacon._addressed_business(tenant_id integer, business_id bigint)
returns beacon.business language plpgsql as $$
declare
    business beacon.business := beacon._business(tenant_id, business_id);
begin
    if business.major is null then
        perform beacon._ensure_pool(tenant_id);
        select a.shard_id, a.major into business.shard_id, business.major
        from beacon._take_addresses(tenant_id, 1) a;
        update beacon.business b set shard_id = business.shard_id, major = business.major
        where b.tenant_id = _addressed_business.tenant_id
            and b.business_id = _addressed_business.business_id;
    end if;
    return business;
end
$$;

create or replace function beacon.allocate_business_namespace(
    tenant text, business_id bigint, out shard_uuid uuid, out major integer
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    business beacon.business := beacon._business(core._tenant_id(tenant), business_id);
begin
    if business.major is null then
        business := beacon._addressed_business(beacon._lock_tenant(tenant), business_id);
    end if;
    select s.uuid, business.major into shard_uuid, major
    from beacon.shard s where s.tenant_id = business.tenant_id and s.shard_id = business.shard_id;
end
$$;
comment on function beacon.allocate_business_namespace(text, bigint) is
'Returns a business''s UUID and major, allocating them on the first call. WP409: the pool is full.';

create or replace function beacon.onboard_businesses(
    tenant text, business_ids bigint[], names text[]
) returns table (business_id bigint, shard_uuid uuid, major integer)
language plpgsql security definer set search_path = pg_catalog, pg_temp
set plan_cache_mode = force_custom_plan set work_mem = '32MB' as $$
declare
    id integer := beacon._lock_tenant(tenant);
    known bigint[];
    new_ids bigint[] := business_ids;
    new_names text[] := names;
begin
    perform beacon._check_named_ids('business', business_ids, names);
    perform beacon._ensure_pool(id);
    known := beacon._known_businesses(id, business_ids);
    if cardinality(known) > 0 then
        return query select * from beacon._onboard_known(id, business_ids, names);
        select array_agg(r.id order by r.n), array_agg(r.name order by r.n) into new_ids, new_names
        from unnest(business_ids, names) with ordinality r (id, name, n)
        where r.id <> all(known);
    end if;

    -- A new business is written once, with its address.
    return query
    with placed as materialized (
        select * from rows from (
            unnest(new_ids), unnest(new_names), beacon._take_addresses(id, cardinality(new_ids))
        ) r (business_id, name, shard_id, uuid, major)
    ), stored as (
        insert into beacon.business (tenant_id, business_id, name, shard_id, major)
        select id, p.business_id, p.name, p.shard_id, p.major from placed p
    )
    select p.business_id, p.uuid, p.major from placed p;
end
$$;
comment on function beacon.onboard_businesses(text, bigint[], text[]) is
'Adds up to 100,000 businesses and allocates their addresses, all or none. Safe to repeat.';

-- Which of the ids exist. The plan is generic, so that it never weighs each of 100,000 ids.
create or replace function beacon._known_businesses(tenant_id integer, ids bigint[])
returns bigint[] language plpgsql stable
set plan_cache_mode = force_generic_plan set enable_seqscan = off as $$
begin
    return array(
        select b.business_id from beacon.business b
        where b.tenant_id = _known_businesses.tenant_id and b.business_id = any(ids)
    );
end
$$;

-- Renames, restores and addresses those of the businesses that exist.
create or replace function beacon._onboard_known(tenant_id integer, ids bigint[], names text[])
returns table (business_id bigint, shard_uuid uuid, major integer) language plpgsql as $$
declare
    waiting bigint[];
begin
    update beacon.business b set name = r.name, removed_at = null
    from unnest(ids, names) r (id, name)
    where b.tenant_id = _onboard_known.tenant_id and b.business_id = r.id
        and (b.name <> r.name or b.removed_at is not null);
    waiting := array(
        select b.business_id from beacon.business b
        where b.tenant_id = _onboard_known.tenant_id and b.business_id = any(ids)
            and b.major is null order by 1
    );
    update beacon.business b set shard_id = a.shard_id, major = a.major
    from rows from (
        unnest(waiting), beacon._take_addresses(_onboard_known.tenant_id, cardinality(waiting))
    )
        a (id, shard_id, uuid, major)
    where b.tenant_id = _onboard_known.tenant_id and b.business_id = a.id;
    return query
    select b.business_id, b.shard_uuid, b.major from beacon._businesses b
    where b.tenant_id = _onboard_known.tenant_id and b.business_id = any(ids);
end
$$;
