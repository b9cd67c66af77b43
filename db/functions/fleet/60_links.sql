-- It checks the tenant itself, since a public view calls it.
create or replace function fleet._backlog(
    tenant text, out items bigint, out measurements bigint, out oldest_queued_at timestamptz,
    out held_items bigint
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    select count(*) into items from fleet._unsent_items u where u.tenant_id = id and not u.is_held;
    select count(*) into held_items from fleet._held_items h where h.tenant_id = id;
    select coalesce(sum(w.row_count), 0), min(w.queued_at) into measurements, oldest_queued_at
    from (
        select jsonb_array_length(q.times) as row_count, q.queued_at from fleet._queued(id) q
        union all
        select o.row_count, o.queued_at from fleet.outbox o where o.tenant_id = id
        union all
        select r.row_count, r.queued_at from fleet.resend r where r.tenant_id = id
    ) w;
end
$$;
grant execute on function fleet._backlog to waypost_analyst;

create or replace view fleet.links with (security_barrier) as
select
    coalesce(l.removed_as, v.tenant) as tenant,
    l.url,
    l.state,
    coalesce(l.pusher_due_at > now(), false) as pusher_running,
    b.measurements as backlog_measurements,
    b.items as backlog_items,
    b.oldest_queued_at,
    (
        select count(*) from core.dead_letter d
        where d.tenant_id = l.tenant_id and d.processor = 'fleet.push'
    ) as dead_letters,
    l.consecutive_failures,
    l.last_error,
    l.last_synced_at,
    l.next_attempt_at,
    l.pusher_seen_at,
    l.linked_at,
    b.held_items as awaiting_hub_upgrade
from fleet.link l
join core._visible_tenants v using (tenant_id)
cross join fleet._backlog(v.tenant) b;
comment on view fleet.links is
'A site''s link to its hub: one row for each tenant that is pushed. The state is new, up, '
'throttled, failing or unauthorized. Items are all that is sent beside readings. Those that '
'the hub is too old for are no backlog, and await its upgrade.';
