-- Lets mappings produce a kind of message. `shape_check` names a function of (document jsonb) that
-- says why the kind's handler cannot read a payload as it is, or gives null. `fields` are what a
-- rule may fill, in the columns of core._fields.
create or replace procedure core._register_shape(kind text, shape_check text, fields jsonb)
language sql as $$
    update core.message_kind k
    set shape_check = _register_shape.shape_check, fields = _register_shape.fields
    where k.kind = _register_shape.kind
$$;

-- type: text, number, time, or local_time where the handler knows the device's time zone.
-- role: an item needs all that are required, and a message one that is essential. An extra one
-- makes a row too. cleaner: a function of (value, the rule's unit) that gives '' for a bad value.
create or replace function core._fields(kind text)
returns table (field text, type text, unit text, role text, needs_time boolean, cleaner text)
language sql stable as $$
    select f.field, f.type, f.unit, f.role, f.needs_time, f.cleaner
    from core.message_kind k
    cross join jsonb_to_recordset(
        k.fields || '[{"field": "device", "type": "text"}, {"field": "channel", "type": "text"}]'
    ) f (field text, type text, unit text, role text, needs_time boolean, cleaner text)
    where k.kind = _fields.kind
$$;

create or replace function core._check_kind(kind text)
returns void language plpgsql stable as $$
begin
    if not exists (select from core.message_kind k where k.kind = _check_kind.kind) then
        raise exception 'there is no kind of message "%"', left(kind, 40)
        using errcode = 'WP400', hint = (
            select 'Use one of: ' || string_agg(k.kind, ', ' order by k.kind) || '.'
            from core.message_kind k
        );
    end if;
end
$$;

-- A tenant's own mapping keeps its name if a later release ships one like it.
create or replace function core._find_mapping(tenant_id integer, name text)
returns setof core.mapping language sql stable as $$
    select m.* from core.mapping m
    where m.name = _find_mapping.name
        and (m.tenant_id = _find_mapping.tenant_id or m.tenant_id is null)
    order by m.tenant_id nulls last
    limit 1
$$;

create or replace function core._checked_mapping(tenant_id integer, name text, kind text)
returns core.mapping language plpgsql stable as $$
declare
    mapping core.mapping;
begin
    select * into mapping from core._find_mapping(tenant_id, name);
    if not found then
        raise exception 'there is no mapping "%"', left(name, 40)
        using errcode = 'WP404', hint = 'See "waypost mappings list", or the view core.mappings.';
    elsif mapping.kind <> kind then
        raise exception 'the mapping "%" reads %, not %', name, mapping.kind, kind
        using errcode = 'WP400', hint = 'Give the kind that the mapping reads, or another mapping.';
    end if;
    return mapping;
end
$$;

-- Refuses what is not an object with only these keys.
create or replace function core._check_keys(what text, object jsonb, keys text[])
returns void language plpgsql immutable as $$
begin
    if jsonb_typeof(object) is distinct from 'object' or object - keys <> '{}' then
        raise exception '% %', what, case
            when jsonb_typeof(object) is distinct from 'object' then 'is not an object'
            else format('has the unknown key "%s"', left(
                jsonb_path_query_first(object - keys, '$.keyvalue().key') #>> '{}', 40
            ))
        end using errcode = 'WP400', hint = format('Its keys are %s.', array_to_string(keys, ', '));
    end if;
end
$$;

-- One path, or a list of them.
create or replace function core._paths(paths jsonb)
returns text[] language sql immutable strict as $$
    select array(select p #>> '{}' from jsonb_path_query(paths, 'lax $[*]') p) where paths <> 'null'
$$;

create or replace function core._save_mapping(
    tenant_id integer, name text, definition jsonb, built_in boolean default false
) returns void language plpgsql as $$
declare
    rules jsonb := definition -> 'rules';
    saved core.mapping;
    problem text;
begin
    perform core._check_keys(
        'the mapping', definition,
        '{kind,description,format,groups,items,recognize,pass_over,rules}'
    ), core._check_kind(definition ->> 'kind');
    if rules @? 'strict $ ? (@.type() == "array" && @.size() <= 100)' is not true then
        raise exception 'the mapping has no list of rules, or more than 100'
        using errcode = 'WP400', hint = 'Give "rules": [{"field": ..., "path": ...}, ...].';
    end if;
    perform core._check_keys(
        'rule ' || e.n, e.r,
        '{field,topic,from,path,pattern,unit,factor,combine,operator,format,time_zone,value}'
    ) from jsonb_array_elements(rules) with ordinality e (r, n);

    insert into core.mapping as m
        (tenant_id, name, kind, description, format, groups, items, recognize, pass_over, built_in)
    values (
        tenant_id, name, definition ->> 'kind', definition ->> 'description',
        coalesce(definition ->> 'format', 'json'), core._paths(definition -> 'groups'),
        core._paths(definition -> 'items'), definition ->> 'recognize', definition ->> 'pass_over',
        built_in
    )
    on conflict on constraint mapping_name_tenant_id_key do update set
        kind = excluded.kind, description = excluded.description, format = excluded.format,
        groups = excluded.groups, items = excluded.items, recognize = excluded.recognize,
        pass_over = excluded.pass_over, built_in = excluded.built_in
    returning m.* into saved;

    delete from core.mapping_rule r where r.mapping_id = saved.mapping_id;
    insert into core.mapping_rule (
        mapping_id, rule, field, topic, origin, path, pattern, unit, factor, combine, operator,
        format, time_zone, value
    )
    select
        saved.mapping_id, e.n, coalesce(r ->> 'field', ''), r ->> 'topic', r ->> 'from',
        r ->> 'path', r ->> 'pattern', r ->> 'unit',
        trim_scale(core._quantity(r -> 'factor', null, 1, false)), r ->> 'combine',
        r ->> 'operator', r ->> 'format',
        case when r ->> 'time_zone' is not null then core._checked_time_zone(r ->> 'time_zone') end,
        r ->> 'value'
    from jsonb_array_elements(rules) with ordinality e (r, n);

    problem := core._mapping_problem(saved);
    if problem is not null then
        raise exception 'the mapping "%" cannot be used: %', name, problem
        using errcode = 'WP400',
            hint = 'docs/reference/mapping-rules.md gives the keys and their limits.';
    end if;
end
$$;

-- To keep shipped definitions readable, a string may go on in the next line, and ' stands for \".
create or replace procedure core._ship_mapping(
    name text, definition text, more_rules jsonb default '[]', built_in boolean default false
) language sql as $$
    select core._save_mapping(
        null, name, d || jsonb_build_object('rules', (d -> 'rules') || more_rules), built_in
    )
    from cast(replace(regexp_replace(definition, '\s*\n\s*', ' ', 'g'), '''', '\"') as jsonb) d
$$;

create or replace function core._check_unused(tenant_id integer, name text, but_for_kind text)
returns void language plpgsql as $$
declare
    pattern text;
begin
    -- core.add_route takes this too, so that no route is left without its mapping.
    perform core._lock('core.mappings', tenant_id);
    select min(r.pattern) into pattern
    from core.route r
    where r.tenant_id = _check_unused.tenant_id and r.mapping = name
        and r.kind is distinct from but_for_kind;
    if pattern is not null then
        raise exception 'the route "%" uses the mapping "%"', pattern, name
        using errcode = 'WP409', hint = 'Change or remove that route first.';
    end if;
end
$$;

create or replace function core.set_mapping(tenant text, name text, definition jsonb)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if name is null or name !~ '^[A-Za-z0-9][A-Za-z0-9_.-]{0,29}$' then
        raise exception '"%" cannot be a mapping''s name', left(name, 40)
        using errcode = 'WP400',
            hint = 'Use 1 to 30 letters, digits, dots, hyphens and underscores.';
    elsif exists (select from core._find_mapping(id, name) m where m.tenant_id is null) then
        raise exception 'Waypost ships a mapping named "%"', name
        using errcode = 'WP409', hint = 'Save your copy under another name.';
    end if;
    perform core._save_mapping(id, name, definition);
    perform core._check_unused(id, name, but_for_kind => definition ->> 'kind');
end
$$;
comment on function core.set_mapping(text, text, jsonb) is
'Adds or replaces a tenant''s mapping: {kind, items, rules: [{field, path, unit, ...}], ...}. It '
'applies from the next batch of messages on.';

create or replace function core.remove_mapping(tenant text, name text)
returns boolean language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    delete from core.mapping m where m.tenant_id = id and m.name = remove_mapping.name;
    if not found then
        return false;
    end if;
    perform core._check_unused(id, name, but_for_kind => null);
    return true;
end
$$;
comment on function core.remove_mapping(text, text) is
'Removes a tenant''s own mapping unless a route uses it, and returns whether there was one.';

create or replace view core.mappings with (security_barrier) as
select
    v.tenant,
    m.name as mapping,
    m.kind,
    m.tenant_id is null as is_shipped,
    m.built_in as is_built_in,
    m.description,
    jsonb_strip_nulls(jsonb_build_object(
        'kind', m.kind, 'description', m.description, 'format', nullif(m.format, 'json'),
        'groups', m.groups, 'items', m.items, 'recognize', m.recognize, 'pass_over', m.pass_over,
        'rules', (
            select jsonb_agg(
                to_jsonb(r) - '{mapping_id,rule,origin}'::text[]
                    || jsonb_build_object('from', r.origin)
                order by r.rule
            )
            from core.mapping_rule r
            where r.mapping_id = m.mapping_id
        )
    )) as definition
from core._visible_tenants v
join core.mapping m on m.tenant_id = v.tenant_id or m.tenant_id is null and not exists (
    select from core.mapping own where (own.tenant_id, own.name) = (v.tenant_id, m.name)
);
comment on view core.mappings is
'The mappings that each tenant can name, each with its definition as core.set_mapping takes it.';
