create or replace view beacon.shards with (security_barrier) as
select
    v.tenant,
    s.shard_id,
    s.uuid,
    s.version,
    s.is_active,
    s.business_count,
    s.max_businesses,
    case
        when s.is_active and s.next_major <= 65535
            then greatest(s.max_businesses - s.business_count, 0)
        else 0
    end as available,
    s.imported
from beacon.shard s
join core._visible_tenants v using (tenant_id);
comment on view beacon.shards is
'The shard pool and its use. business_count includes removed businesses until they are released.';

create or replace function beacon._pool_version(tenant_id integer)
returns integer language sql stable as $$
    select coalesce(max(s.version), 0) from beacon.shard s
    where s.tenant_id = _pool_version.tenant_id
$$;

create or replace function beacon._generate_shards(tenant_id integer, how_many integer)
returns void language sql as $$
    insert into beacon.shard (tenant_id, shard_id, uuid, version)
    select tenant_id, pool.last_id + n, gen_random_uuid(), pool.version + 1
    from (
        select coalesce(max(s.shard_id), 0) as last_id, coalesce(max(s.version), 0) as version
        from beacon.shard s where s.tenant_id = _generate_shards.tenant_id
    ) pool
    cross join generate_series(1, how_many) n
$$;

-- A tenant gets its pool when it first needs one.
create or replace function beacon._ensure_pool(tenant_id integer)
returns void language plpgsql as $$
begin
    if not exists (select from beacon.shard s where s.tenant_id = _ensure_pool.tenant_id) then
        perform core._lock('beacon', tenant_id);
        perform beacon._generate_shards(tenant_id, 64)
        where not exists (select from beacon.shard s where s.tenant_id = _ensure_pool.tenant_id);
    end if;
end
$$;
select beacon._ensure_pool(tenant_id) from core.tenant where code = 'default';

create or replace function beacon._shard(tenant_id integer, uuid uuid)
returns beacon.shard language plpgsql stable as $$
declare
    shard beacon.shard;
begin
    select * into shard from beacon.shard s
    where s.tenant_id = _shard.tenant_id and s.uuid = _shard.uuid;
    if not found then
        raise exception 'the pool has no shard %', uuid
        using errcode = 'WP404', hint = 'See beacon.shards; import shards before their businesses.';
    end if;
    return shard;
end
$$;

create or replace function beacon.add_shards(tenant text, how_many integer default 1)
returns integer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    perform beacon._within('number of shards', beacon._required('number', how_many), 1, 1024);
    perform beacon._ensure_pool(id);
    perform beacon._generate_shards(id, how_many);
    return beacon._pool_version(id);
end
$$;
comment on function beacon.add_shards(text, integer) is
'Extends the pool with random UUIDs, and returns its new version.';

create or replace function beacon.configure_shard(
    tenant text, uuid uuid, is_active boolean default null, max_businesses integer default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    shard beacon.shard := beacon._shard(beacon._lock_tenant(tenant), uuid);
begin
    perform beacon._within('limit', max_businesses, 0, 65536);
    update beacon.shard s
    set is_active = coalesce(configure_shard.is_active, s.is_active),
        max_businesses = coalesce(configure_shard.max_businesses, s.max_businesses)
    where s.tenant_id = shard.tenant_id and s.shard_id = shard.shard_id;
end
$$;
comment on function beacon.configure_shard(text, uuid, boolean, integer) is
'Closes or opens a shard to new businesses, or limits it. Those in it keep resolving.';

create or replace function beacon.get_shard_pool(
    tenant text, since bigint default 0, in_use boolean default false
) returns table (version integer, uuids uuid[])
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform beacon._ensure_pool(id);
    -- A version that this pool never reached came from another pool, so it gets everything.
    return query
    select pool.version, array(
        select s.uuid from beacon.shard s
        where s.tenant_id = id and case
            when in_use then (
                select true from beacon.business b
                where b.tenant_id = id and b.shard_id = s.shard_id and b.removed_at is null
                order by b.major limit 1
            )
            else s.version > coalesce(since, 0) or since > pool.version
        end
        order by s.shard_id
    )
    from (select max(s.version) as version from beacon.shard s where s.tenant_id = id) pool;
end
$$;
comment on function beacon.get_shard_pool(text, bigint, boolean) is
'The pool''s version, and the UUIDs added after version "since". With in_use, the UUIDs are '
'those that have a business, whatever their version: the few that a phone must watch.';

create or replace function beacon.list_shards(tenant text)
returns setof beacon.shards
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform beacon._ensure_pool(core._tenant_id(tenant));
    return query
    select * from beacon.shards s where s.tenant = list_shards.tenant order by s.shard_id;
end
$$;
comment on function beacon.list_shards(text) is
'Every shard with its use, at a cost that does not grow with the number of businesses.';
