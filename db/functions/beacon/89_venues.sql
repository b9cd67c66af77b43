create or replace function beacon.get_venue(
    tenant text, uuid uuid, major integer, profile text default 'adaptive'
) returns table (business_id bigint, business_name text, service_points jsonb, constants jsonb)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    chosen jsonb := to_jsonb(beacon._lock_profile(id, profile)) - 'tenant_id';
begin
    return query
    select b.business_id, b.name, to_jsonb(array(
        select jsonb_build_object(
            'minor', p.minor, 'service_point_id', p.service_point_id,
            'service_point_name', p.name, 'calibration_db', p.calibration_db
        )
        from beacon._calibrated_points p
        where p.tenant_id = id and p.business_id = b.business_id and p.minor is not null
        order by p.minor
    )), chosen
    from beacon._business_at(id, uuid, major) b;
end
$$;
comment on function beacon.get_venue(text, uuid, integer, text) is
'What a phone needs to run the lock offline at the business with this UUID and major: its service '
'points with their calibrations, and the profile''s constants. No row if there is none.';
