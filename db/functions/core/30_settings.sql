-- on_change names a function of (tenant_id), called for each tenant whose value changes.
create or replace procedure core._define_setting(
    key text, type regtype, default_value text, description text,
    min text default null, max text default null, on_change text default null
) language sql as $$
    insert into core.setting_definition (
        key, type, default_value, description, min_value, max_value, on_change
    )
    values (key, type, default_value, description, min, max, on_change)
    on conflict on constraint setting_definition_pkey do update set
        type = excluded.type, default_value = excluded.default_value,
        description = excluded.description, min_value = excluded.min_value,
        max_value = excluded.max_value, on_change = excluded.on_change
$$;

create or replace view core._settings as
select
    t.tenant_id,
    d.key,
    coalesce(own.value, shared.value, d.default_value) as value
from core.tenant t
cross join core.setting_definition d
left join core.setting own on (own.key, own.tenant_id) = (d.key, t.tenant_id)
left join core.setting shared on shared.key = d.key and shared.tenant_id is null;

create or replace view core.settings with (security_barrier) as
select v.tenant, s.key, s.value, d.default_value, d.type::text as type, d.description
from core._settings s
join core.setting_definition d using (key)
join core._visible_tenants v using (tenant_id);
comment on view core.settings is 'Every setting, with the value in force for each tenant.';

create or replace function core._setting(tenant_id integer, key text)
returns text language plpgsql stable as $$
begin
    return coalesce(
        (
            select s.value from core.setting s
            where s.key = _setting.key and s.tenant_id = _setting.tenant_id
        ),
        (select s.value from core.setting s where s.key = _setting.key and s.tenant_id is null),
        (select d.default_value from core.setting_definition d where d.key = _setting.key)
    );
end
$$;

-- The value as its type prints it, which reads back the same in any session.
create or replace function core._checked_setting(definition core.setting_definition, value text)
returns text language plpgsql stable as $$
declare
    printed text;
begin
    begin
        execute format(
            'select v::text from (select $1::%1$s) s (v) '
            'where ($2 is null or v >= $2::%1$s) and ($3 is null or v <= $3::%1$s)',
            definition.type
        ) into printed using value, definition.min_value, definition.max_value;
    exception when data_exception then
        printed := null;
    end;
    if printed is null or length(printed) > 10000 then
        raise exception '"%" is not a value for %', left(value, 60), definition.key
        using errcode = 'WP400', hint = concat(
            'Give a value of type ', definition.type, ', at least ' || definition.min_value,
            ', at most ' || definition.max_value, ', such as ', definition.default_value, '.'
        );
    end if;
    return printed;
end
$$;

create or replace function core.set_setting(tenant text, key text, value text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := case when tenant is not null then core._tenant_id(tenant) end;
    definition core.setting_definition;
    previous text;
    affected integer;
begin
    select * into definition from core.setting_definition d where d.key = set_setting.key;
    if not found then
        raise exception 'there is no setting "%"', left(key, 100)
        using errcode = 'WP404', hint = 'The view core.settings lists them.';
    end if;
    -- One lock for all tenants, since the shared value decides what a tenant's own one changes.
    perform core._lock('core.settings', null, key);
    previous := core._setting(id, key);
    delete from core.setting s
    where s.key = set_setting.key and s.tenant_id is not distinct from id;
    if value is not null then
        insert into core.setting (tenant_id, key, value)
        values (id, key, core._checked_setting(definition, value));
    end if;

    if definition.on_change is not null and core._setting(id, key) <> previous then
        for affected in
            select t.tenant_id from core.tenant t where t.tenant_id = id or id is null order by 1
        loop
            execute format('select %s($1)', definition.on_change) using affected;
        end loop;
    end if;
end
$$;
comment on function core.set_setting(text, text, text) is
'Sets a setting for a tenant, or with a null tenant for all that have no value of their own. '
'A null value restores the default.';
