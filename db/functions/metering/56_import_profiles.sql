create or replace function metering.save_import_profile(tenant text, name text, flags text[])
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if flags is null or array_ndims(flags) > 1 or length(flags::text) > 65536
        or exists (select from unnest(flags) f where f is null or f !~ '^--[a-z-]+(=|$)')
    then
        raise exception 'a profile is a list of flags, of at most 65,536 characters'
        using errcode = 'WP400', hint = 'Write each with its value: {--unit=kWh,--time-marks=end}.';
    end if;
    insert into metering.import_profile (tenant_id, name, flags)
    values (id, core._checked_name('profile''s name', name), flags)
    on conflict on constraint import_profile_pkey do update
    set flags = excluded.flags, saved_at = excluded.saved_at;
end
$$;
comment on function metering.save_import_profile(text, text, text[]) is
'Keeps flags of "waypost import meters" under a name, in place of any that had that name.';

create or replace function metering.remove_import_profile(tenant text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    delete from metering.import_profile p
    where p.tenant_id = id and p.name = remove_import_profile.name;
    if not found then
        raise exception 'there is no profile "%"', left(name, 200)
        using errcode = 'WP404', hint = 'See "waypost meters profiles".';
    end if;
end
$$;
comment on function metering.remove_import_profile(text, text) is 'Forgets a profile.';

create or replace view metering.import_profiles with (security_barrier) as
select v.tenant, p.name, p.flags, p.saved_at
from metering.import_profile p
join core._visible_on_nodes v using (tenant_id);
comment on view metering.import_profiles is
'Named choices for reading a kind of meter file, as flags of "waypost import meters".';
