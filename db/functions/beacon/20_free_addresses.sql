-- The lowest majors of a shard that no business has and no beacon might broadcast.
create or replace function beacon._free_majors(shard beacon.shard, wanted integer)
returns integer[] language plpgsql stable as $$
declare
    -- Above this there is nothing to look up. Only imports and releases leave gaps below it.
    highest integer := greatest(
        -1,
        (select max(b.major) from beacon.business b
            where b.tenant_id = shard.tenant_id and b.shard_id = shard.shard_id),
        (select max(h.major) from beacon.address_hold h
            where h.tenant_id = shard.tenant_id and h.uuid = shard.uuid)
    );
begin
    -- In the select list the series is lazy, and scalar subqueries stay single index probes.
    return array(
        select c.major
        from (select generate_series(shard.next_major, 65535) as major) c
        where c.major > highest or coalesce(
            (select true from beacon.business b where
                (b.tenant_id, b.shard_id, b.major) = (shard.tenant_id, shard.shard_id, c.major)),
            (select true from beacon.address_hold h where
                (h.tenant_id, h.uuid, h.major) = (shard.tenant_id, shard.uuid, c.major) limit 1)
        ) is null
        limit wanted
    );
end
$$;

-- Takes addresses out of the pool, a shard at a time. The caller holds the tenant's lock.
create or replace function beacon._take_addresses(tenant_id integer, wanted integer)
returns table (shard_id integer, uuid uuid, major integer) language plpgsql as $$
declare
    shard beacon.shard;
    majors integer[];
    missing integer := wanted;
begin
    while missing > 0 loop
        -- Imported shards come first, since the apps in the field already scan for them.
        select * into shard from beacon.shard s
        where s.tenant_id = _take_addresses.tenant_id and s.is_active
            and s.business_count < s.max_businesses and s.next_major <= 65535
        order by s.imported desc, s.shard_id limit 1;
        if not found then
            raise exception 'the shard pool is full: % wanted, % free', wanted, wanted - missing
            using errcode = 'WP409', hint = 'Add shards with beacon.add_shards, or open one or '
                'raise its limit with beacon.configure_shard.';
        end if;
        majors := beacon._free_majors(
            shard, least(missing, shard.max_businesses - shard.business_count)
        );
        update beacon.shard s
        set business_count = s.business_count + cardinality(majors),
            next_major = coalesce(majors[cardinality(majors)] + 1, 65536)
        where s.tenant_id = _take_addresses.tenant_id and s.shard_id = shard.shard_id;
        missing := missing - cardinality(majors);
        return query select shard.shard_id, shard.uuid, unnest(majors);
    end loop;
end
$$;

-- Takes a business's lowest free minors. The caller holds the tenant's lock.
create or replace function beacon._take_minors(business beacon.business, wanted integer)
returns integer[] language plpgsql as $$
declare
    shard_uuid uuid := (
        select s.uuid from beacon.shard s
        where s.tenant_id = business.tenant_id and s.shard_id = business.shard_id
    );
    minors integer[] := array(
        select c.minor
        from (select generate_series(business.next_minor, 65535) as minor) c
        where coalesce(
            (select true from beacon.service_point p where (p.tenant_id, p.business_id, p.minor)
                = (business.tenant_id, business.business_id, c.minor)),
            (select true from beacon.address_hold h where (h.tenant_id, h.uuid, h.major, h.minor)
                = (business.tenant_id, shard_uuid, business.major, c.minor) limit 1)
        ) is null
        limit wanted
    );
begin
    if cardinality(minors) < wanted then
        raise exception 'business % is full: % minors wanted, % of its 65536 free',
            business.business_id, wanted, cardinality(minors)
        using errcode = 'WP409', hint = 'Remove service points and call '
            'beacon.release_addresses, or split the business in two.';
    end if;
    update beacon.business b set next_minor = minors[wanted] + 1
    where b.tenant_id = business.tenant_id and b.business_id = business.business_id and wanted > 0;
    return minors;
end
$$;

-- Makes allocation look again at an address that it has passed over.
create or replace function beacon._reopen(
    tenant_id integer, uuid uuid, major integer, minor integer
) returns void language plpgsql as $$
declare
    shard integer := (
        select s.shard_id from beacon.shard s
        where s.tenant_id = _reopen.tenant_id and s.uuid = _reopen.uuid
    );
begin
    update beacon.business b set next_minor = least(b.next_minor, minor)
    where (b.tenant_id, b.shard_id, b.major) = (_reopen.tenant_id, shard, _reopen.major);
    if not found then
        update beacon.shard s set next_major = least(s.next_major, major)
        where s.tenant_id = _reopen.tenant_id and s.shard_id = shard;
    end if;
end
$$;
