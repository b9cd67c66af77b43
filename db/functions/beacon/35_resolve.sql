create or replace function beacon.resolve_business(tenant text, uuid uuid, major integer)
returns table (business_id bigint, business_name text)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    return query select b.business_id, b.name from beacon._business_at(id, uuid, major) b;
end
$$;
comment on function beacon.resolve_business(text, uuid, integer) is
'The business at a UUID and major, or no row.';

-- These two are inlined into their callers. Each step is a probe of a unique index.
create or replace function beacon._business_at(tenant_id integer, uuid uuid, major integer)
returns table (business_id bigint, name text) language sql stable as $$
    select b.business_id, b.name
    from beacon.business b
    where b.tenant_id = _business_at.tenant_id and b.major = _business_at.major
        and b.removed_at is null and b.shard_id = (
            select s.shard_id from beacon.shard s
            where s.tenant_id = _business_at.tenant_id and s.uuid = _business_at.uuid
        )
    limit 1
$$;

create or replace function beacon._service_point_at(
    tenant_id integer, business_id bigint, minor integer
) returns table (service_point_id bigint, name text, calibration_db double precision)
language sql stable as $$
    select p.service_point_id, p.name, p.calibration_db
    from beacon._calibrated_points p
    where p.tenant_id = _service_point_at.tenant_id
        and p.business_id = _service_point_at.business_id and p.minor = _service_point_at.minor
    limit 1
$$;

create or replace function beacon.resolve_service_point(
    tenant text, uuid uuid, major integer, minor integer
) returns table (
    business_id bigint, service_point_id bigint, business_name text, service_point_name text,
    calibration_db double precision
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    return query
    select b.business_id, p.service_point_id, b.name, p.name, p.calibration_db
    from beacon._business_at(id, uuid, major) b
    cross join beacon._service_point_at(id, b.business_id, minor) p;
end
$$;
comment on function beacon.resolve_service_point(text, uuid, integer, integer) is
'The service point at an address, or no row.';

create or replace function beacon.resolve_batch(
    tenant text, uuids uuid[], majors integer[], minors integer[] default null
) returns table (
    uuid uuid, major integer, minor integer, business_id bigint, business_name text,
    service_point_id bigint, service_point_name text, calibration_db double precision
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform beacon._check_batch(
        'addresses', greatest(cardinality(uuids), cardinality(majors), cardinality(minors)), 1000
    );
    return query
    select
        a.uuid, a.major, a.minor, b.business_id, b.name,
        p.service_point_id, p.name, p.calibration_db
    from unnest(uuids, majors, minors) with ordinality a (uuid, major, minor, n)
    left join beacon._business_at(id, a.uuid, a.major) b on true
    left join beacon._service_point_at(id, b.business_id, a.minor) p on true
    order by a.n;
end
$$;
comment on function beacon.resolve_batch(text, uuid[], integer[], integer[]) is
'Resolves up to 1,000 addresses: a row for each, in order, with nulls for what is unknown.';

-- The API's hot path. The token stands for the grant, and one column is the cheapest to read.
create or replace function beacon._resolve_with_token(token text, addresses json)
returns json language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    tenant text := core.authenticate(token, 'resolve');
    id integer := (select t.tenant_id from core.tenant t where t.code = tenant);
begin
    return to_json(array(
        select case
            when p.service_point_id is not null then json_build_object(
                'business_id', b.business_id, 'business_name', b.name,
                'service_point_id', p.service_point_id, 'service_point_name', p.name,
                'calibration_db', p.calibration_db
            )
            when a.minor is null and b.business_id is not null
            then json_build_object('business_id', b.business_id, 'business_name', b.name)
        end
        from rows from (json_to_recordset(addresses) as (uuid uuid, major integer, minor integer))
            with ordinality a (uuid, major, minor, n)
        left join beacon._business_at(id, a.uuid, a.major) b on true
        left join beacon._service_point_at(id, b.business_id, a.minor) p on true
        order by a.n
    ));
end
$$;
comment on function beacon._resolve_with_token(text, json) is
'Checks a resolve token, and resolves [{uuid, major, minor}] in its tenant: for each the service '
'point, without a minor the business, or null.';
