create or replace view tracking.exceptions with (security_barrier) as
select
    v.tenant,
    e.exception_id,
    e.kind,
    e.occurred_at,
    e.detail,
    e.load_id,
    (
        select l.load_number from tracking.load l
        where (l.tenant_id, l.load_id) = (e.tenant_id, e.load_id)
    ) as load_number,
    e.image,
    e.oblpn,
    e.epc,
    core._page_key(e.occurred_at, e.exception_id::text) as page_key
from tracking.exception e
join core._visible_tenants v using (tenant_id)
where not e.dismissed;
comment on view tracking.exceptions is
'What a person should settle with tracking.correct. One goes by itself when its cause does.';

create or replace view tracking.exception_counts with (security_barrier) as
select v.tenant, c.state as kind, c.count as exceptions
from tracking.shipment_count c
join core._visible_tenants v using (tenant_id)
where c.entity = 'exception' and c.count <> 0;
comment on view tracking.exception_counts is 'How many exceptions of each kind are open.';

create or replace function tracking.list_exceptions(
    tenant text, kind text default null, after text default null, page_size integer default 100
) returns setof tracking.exceptions language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    key record := core._parse_page_key(after, '^[0-9]{1,18}$');
    page bigint[] := array(
        select e.exception_id
        from tracking.exception e
        where e.tenant_id = id and not e.dismissed
            and (list_exceptions.kind is null or e.kind = list_exceptions.kind)
            and (after is null or (e.occurred_at, e.exception_id) < (key.moment, key.rest::bigint))
        order by e.occurred_at desc, e.exception_id desc
        limit core._page_size(page_size)
    );
begin
    return query
    select * from tracking.exceptions e
    where e.tenant = list_exceptions.tenant and e.exception_id = any(page)
    order by e.occurred_at desc, e.exception_id desc;
end
$$;
comment on function tracking.list_exceptions(text, text, text, integer) is
'A page of open exceptions, newest first, after a row''s page_key; optionally of one kind.';

grant execute on function tracking.list_exceptions to waypost_analyst;
