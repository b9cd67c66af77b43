-- A null service point stands for all of the business's.
create or replace function beacon._remove_service_points(
    tenant_id integer, business_id bigint, service_point_id bigint
) returns void language plpgsql as $$
begin
    perform beacon._withdraw(u, 'unassigned', 'its service point was removed')
    from beacon.unit u
    where u.tenant_id = _remove_service_points.tenant_id
        and u.business_id = _remove_service_points.business_id
        and (
            _remove_service_points.service_point_id is null
            or u.service_point_id = _remove_service_points.service_point_id
        );
    update beacon.service_point p set removed_at = now()
    where p.tenant_id = _remove_service_points.tenant_id
        and p.business_id = _remove_service_points.business_id
        and (
            _remove_service_points.service_point_id is null
            or p.service_point_id = _remove_service_points.service_point_id
        )
        and p.removed_at is null;
end
$$;

create or replace function beacon.remove_service_point(
    tenant text, business_id bigint, service_point_id bigint
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    perform beacon._service_point(id, business_id, service_point_id);
    perform beacon._remove_service_points(id, business_id, service_point_id);
end
$$;
comment on function beacon.remove_service_point(text, bigint, bigint) is
'Stops a service point from resolving and unassigns its beacons. Its minor stays out of use.';

create or replace function beacon.remove_business(tenant text, business_id bigint)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    perform beacon._business(id, business_id);
    perform beacon._remove_service_points(id, business_id, null);
    update beacon.business b set removed_at = now()
    where b.tenant_id = id and b.business_id = remove_business.business_id;
end
$$;
comment on function beacon.remove_business(text, bigint) is
'Removes a business with its service points. Its address stays out of use.';

create or replace function beacon._release_minors(tenant_id integer, removed_by timestamptz)
returns bigint language sql as $$
    with released as (
        delete from beacon.service_point p
        where p.tenant_id = _release_minors.tenant_id and p.removed_at <= removed_by
            and not exists (
                select from beacon.business b
                join beacon.shard s using (tenant_id, shard_id)
                join beacon.address_hold h using (tenant_id, uuid, major)
                where b.tenant_id = _release_minors.tenant_id and b.business_id = p.business_id
                    and h.minor = p.minor
            )
        returning p.business_id, p.minor
    ), reopened as (
        update beacon.business b set next_minor = least(b.next_minor, r.minor)
        from (select business_id, min(minor) as minor from released group by 1) r
        where b.tenant_id = _release_minors.tenant_id and b.business_id = r.business_id
    )
    select count(minor) from released
$$;

create or replace function beacon._release_majors(tenant_id integer, removed_by timestamptz)
returns bigint language sql as $$
    with released as (
        delete from beacon.business b
        where b.tenant_id = _release_majors.tenant_id and b.removed_at <= removed_by
            and not exists (
                select from beacon.service_point p
                where p.tenant_id = _release_majors.tenant_id and p.business_id = b.business_id
            ) and not exists (
                select from beacon.shard s
                join beacon.address_hold h using (tenant_id, uuid)
                where s.tenant_id = _release_majors.tenant_id and s.shard_id = b.shard_id
                    and h.major = b.major
            )
        returning b.shard_id, b.major
    ), reopened as (
        update beacon.shard s
        set next_major = least(s.next_major, r.major), business_count = s.business_count - r.total
        from (select shard_id, min(major) as major, count(*) as total from released group by 1) r
        where s.tenant_id = _release_majors.tenant_id and s.shard_id = r.shard_id
    )
    select count(major) from released
$$;

create or replace function beacon.release_addresses(
    tenant text, older_than interval default '90 days', out majors bigint, out minors bigint
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    removed_by timestamptz := now() - beacon._required('age', older_than);
begin
    minors := beacon._release_minors(id, removed_by);
    majors := beacon._release_majors(id, removed_by);
end
$$;
comment on function beacon.release_addresses(text, interval) is
'Deletes what was removed at least this long ago and frees its addresses, except those that a '
'known beacon might still broadcast. The wait is for beacons that were never registered.';
