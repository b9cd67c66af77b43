-- Fading takes one advertising channel tens of dB down but none more than a few up. A mean of dBm
-- follows those dips and needs a wide margin; a mean of power barely sees them, so "walking" can
-- do with one step of RSSI and no hold.
create or replace view beacon._lock_profiles as
select t.tenant_id, p.*
from core.tenant t
cross join (
    values
    ('default', 'dbm', 0.25::float8, 1500, 8::float8, 1000, 4000, 8::float8, 3, 'scans', 4::float8),
    ('walking', 'power', 0.25, 3000, 1, 0, 4000, 8, 2, 'scans', 4),
    ('adaptive', 'power', 0.25, 4000, 1, 5000, 60000, 8, 2, 'adaptive', 4)
) p (
    name, averaging, alpha, window_ms, switch_margin_db, switch_hold_ms, lost_timeout_ms,
    business_margin_db, business_scans, method, steady_margin_db
)
-- A tenant may have had a profile of its own before one of that name was built in.
where
    not exists (
        select from beacon.lock_profile own where own.tenant_id = t.tenant_id and own.name = p.name
    )
union all
select * from beacon.lock_profile;

create or replace view beacon.lock_profiles with (security_barrier) as
select
    v.tenant,
    p.name,
    p.averaging,
    p.alpha,
    p.window_ms,
    p.switch_margin_db,
    p.switch_hold_ms,
    p.lost_timeout_ms,
    p.business_margin_db,
    p.business_scans,
    p.method,
    p.steady_margin_db
from beacon._lock_profiles p
join core._visible_tenants v using (tenant_id);
comment on view beacon.lock_profiles is
'The constants of the lock: the built-in profiles adaptive, default and walking, and your own.';

create or replace function beacon._lock_profile(tenant_id integer, name text)
returns beacon.lock_profile language plpgsql stable as $$
declare
    profile beacon.lock_profile;
begin
    select * into profile from beacon._lock_profiles p
    where p.tenant_id = _lock_profile.tenant_id and p.name = _lock_profile.name;
    if not found then
        raise exception 'there is no lock profile "%"', left(name, 50)
        using errcode = 'WP404', hint = 'Use adaptive or another of beacon.lock_profiles.';
    end if;
    return profile;
end
$$;

create or replace function beacon.define_lock_profile(
    tenant text, name text, changes jsonb, based_on text default 'default'
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    profile beacon.lock_profile := beacon._lock_profile(beacon._lock_tenant(tenant), based_on);
    unknown text;
begin
    if core._checked_name('profile''s name', name) in ('default', 'walking', 'adaptive')
        and not exists (
            select from beacon.lock_profile p
            where p.tenant_id = profile.tenant_id and p.name = define_lock_profile.name
        ) then
        raise exception 'the profile "%" is built in', name
        using errcode = 'WP409', hint = 'Give yours another name.';
    end if;
    select min(k) into unknown from jsonb_object_keys(beacon._required('changes', changes)) k
    where not (to_jsonb(profile) - 'tenant_id' - 'name') ? k;
    if unknown is not null then
        raise exception 'a profile has no constant "%"', left(unknown, 50)
        using errcode = 'WP400', hint = 'The columns of beacon.lock_profiles name them.';
    end if;
    profile := jsonb_populate_record(profile, changes || jsonb_build_object('name', name));
    delete from beacon.lock_profile p
    where p.tenant_id = profile.tenant_id and p.name = define_lock_profile.name;
    insert into beacon.lock_profile (
        tenant_id, name, averaging, alpha, window_ms, switch_margin_db, switch_hold_ms,
        lost_timeout_ms, business_margin_db, business_scans, method, steady_margin_db
    ) values (profile.*);
exception when data_exception or check_violation or not_null_violation then
    raise exception 'the profile is not valid: %', left(sqlerrm, 200)
    using errcode = 'WP400', hint = 'Give an object such as {"switch_margin_db": 4}. averaging is '
        'dbm or power, method scans or adaptive, alpha 0.001 to 1, a margin 0 to 100, and no '
        'time is negative.';
end
$$;
comment on function beacon.define_lock_profile(text, text, jsonb, text) is
'Creates or replaces a lock profile: another profile with some constants changed.';
