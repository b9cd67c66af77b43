-- Requests with nobody's token show to those who reach the hub's own tenant.
create or replace view fleet._event_owners as
select tenant_id, code, customer_id from fleet._visible_customers
union all
select 0 as tenant_id, null as code, null as customer_id
from core._visible_on_nodes where tenant = 'default';

create or replace view fleet._owned_events as
select
    e.id,
    o.code as customer,
    o.customer_id,
    e.received_at,
    e.status,
    e.batch_type,
    e.rows_accepted,
    e.rows_duplicate,
    e.rows_rejected,
    e.batch_bytes,
    e.client_hwm,
    e.time_spread,
    e.lag,
    e.error,
    e.requests,
    o.code as tenant
from fleet._event_owners o
join fleet.ingest_event e using (tenant_id);

create or replace view fleet.ingest_events with (security_barrier) as
select * from fleet._owned_events;
comment on view fleet.ingest_events is
'Each batch that came to the hub, failed ones too. rows_accepted includes rows_duplicate. In a '
'flood of 401s or 429s, one line stands for several requests.';

create or replace function fleet.list_ingest_events(
    code text, after timestamptz default null, page_size integer default 50
) returns setof fleet.ingest_events language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := case
        when code is null then 0 else (fleet._find_customer(code)).tenant_id
    end;
    oldest timestamptz;
begin
    after := coalesce(after, 'infinity');
    select min(p.received_at) into oldest
    from (
        select e.received_at from fleet.ingest_event e
        where e.tenant_id = owner_id and e.received_at < after
        order by e.received_at desc
        limit core._page_size(page_size)
    ) p;
    return query
    select * from fleet._owned_events e
    where (e.customer = code or code is null and e.customer is null)
        and e.received_at >= oldest and e.received_at < after
    order by e.received_at desc;
end
$$;
comment on function fleet.list_ingest_events(text, timestamptz, integer) is
'A page of a customer''s ingest events, newest first, after a received_at. With a null code, '
'those of unknown tokens.';
grant execute on function fleet.list_ingest_events to waypost_analyst;
