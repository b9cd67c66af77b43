-- A kind's handler is a function of (tenant_id integer, messages core.message[]) that returns
-- core.ingest_result. Registering it opens the topics waypost/<tenant>/<kind>/<device>.
create or replace procedure core._register_message_kind(kind text, handler text)
language sql as $$
    insert into core.message_kind (kind, handler) values (kind, handler)
    on conflict on constraint message_kind_pkey do update set handler = excluded.handler
$$;

create or replace view core.routes with (security_barrier) as
select v.tenant, r.pattern, r.kind, r.device, r.mapping
from core.route r
join core._visible_tenants v using (tenant_id);
comment on view core.routes is 'MQTT topics other than the default ones, and where they lead.';

create or replace function core._is_filter(pattern text)
returns boolean language sql immutable strict as $$
    select core._is_name(pattern) and pattern ~ '^(([^/+#]*|\+)/)*([^/+#]*|\+|#)$'
$$;

-- An MQTT topic filter as a regular expression that captures each wildcard.
create or replace function core._topic_regex(pattern text)
returns text language sql immutable as $$
    select '^' || replace(replace(replace(
        regexp_replace(pattern, '[.*?^$(){}|[\]\\]', '\\\&', 'g'),
        '+', '([^/]*)'), '/#', '(?:/(.*))?'), '#', '(.*)') || '$'
$$;

create or replace function core.add_route(
    tenant text, pattern text, kind text, device text default '{1}', mapping text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    wildcards integer := regexp_count(pattern, '[+#]');
begin
    perform core._checked_name('pattern', pattern), core._checked_name('device', device);
    if not core._is_filter(pattern) or pattern ~ '^\$' then
        raise exception '"%" is not an MQTT topic filter', pattern
        using errcode = 'WP400', hint = 'Use + for one whole level, and # only as the last.';
    elsif exists (
        select from regexp_matches(device, '\{([1-9])\}', 'g') m where m[1]::integer > wildcards
    ) then
        raise exception 'the device "%" names a wildcard that "%" lacks', device, pattern
        using errcode = 'WP400', hint = 'Give a device''s name, or {1} for the first wildcard.';
    end if;
    perform core._check_kind(kind);
    if mapping is not null then
        perform core._lock('core.mappings', id);
        perform core._checked_mapping(id, mapping, kind);
    end if;
    insert into core.route as r (tenant_id, pattern, kind, device, mapping)
    values (id, pattern, kind, device, mapping)
    on conflict on constraint route_pkey
    do update set kind = excluded.kind, device = excluded.device, mapping = excluded.mapping
    where r.tenant_id = id;
    if not found then
        raise exception 'the pattern "%" belongs to another tenant', pattern
        using errcode = 'WP409', hint = 'Remove that route, or give a narrower pattern.';
    end if;
end
$$;
comment on function core.add_route(text, text, text, text, text) is
'Leads an MQTT topic filter to a tenant, a kind of message and perhaps a mapping. In the device''s '
'name, {1} to {9} stand for what the wildcards matched. Of several matching filters the most '
'literal wins.';

create or replace function core.remove_route(tenant text, pattern text)
returns boolean language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    delete from core.route r where r.tenant_id = id and r.pattern = remove_route.pattern;
    return found;
end
$$;
comment on function core.remove_route(text, text) is
'Removes a route, and returns whether there was one.';

create or replace function core.subscriptions()
returns setof text language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select 'waypost/+/' || kind || '/+' from core.message_kind
    union
    select pattern from core.route
$$;
comment on function core.subscriptions() is 'The MQTT topic filters that a listener subscribes to.';

-- Where a topic leads, if anywhere. No route can take a default topic from its tenant, but one of
-- that tenant and kind can give it a mapping.
create or replace function core._find_route(topic text)
returns table (tenant_id integer, kind text, device text, mapping text) language sql stable as $$
    select r.tenant_id, r.kind, r.device, r.mapping
    from (select) one
    left join (core.tenant t cross join core.message_kind k)
        on t.code = split_part(topic, '/', 2) and k.kind = split_part(topic, '/', 3)
            and topic = concat_ws('/', 'waypost', t.code, k.kind, split_part(topic, '/', 4))
    cross join lateral (
        select t.tenant_id, k.kind, split_part(topic, '/', 4), null, null
        where t.tenant_id is not null
        union all
        select c.tenant_id, c.kind, regexp_replace(
            topic, core._topic_regex(c.pattern),
            regexp_replace(replace(c.device, '\', '\\'), '\{([1-9])\}', '\\\1', 'g')
        ), c.mapping, c.pattern
        from core.route c
        where (
            t.tenant_id is null
            or (c.tenant_id, c.kind) = (t.tenant_id, k.kind) and c.mapping is not null
        )
            and starts_with(topic, rtrim(split_part(split_part(c.pattern, '+', 1), '#', 1), '/'))
            and topic ~ core._topic_regex(c.pattern)
    ) r (tenant_id, kind, device, mapping, pattern)
    order by length(translate(r.pattern, '+#', '')) desc nulls last, r.pattern collate "C" desc
    limit 1
$$;
