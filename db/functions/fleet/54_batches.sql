-- What a site sends next: the items of its catalog, then measurements.

-- Those of a type that the hub is not known to take are not ready.
create or replace view fleet._unsent_items as
select
    c.tenant_id, c.batch_type, c.uuid, c.label, c.version, c.item,
    p.version as pushed_version, p.due_at, c.rank,
    t.protocol <= coalesce(l.hub_protocol, 1) as is_ready,
    coalesce(t.protocol > l.hub_protocol, false) as is_held
from fleet._catalog c
join fleet._batch_types t using (batch_type)
join fleet.link l using (tenant_id)
left join fleet.pushed_item p using (tenant_id, batch_type, uuid)
where p.version is distinct from c.version;

-- What the hub will not have, or not whole, until it is upgraded.
create or replace view fleet._held_items as
select c.tenant_id, c.batch_type, c.uuid, c.label
from fleet._catalog c
join fleet.link l using (tenant_id)
where c.protocol > l.hub_protocol;

-- An empty batch, whose receipt tells whether the hub can by now take what an older one cannot.
create or replace function fleet._question(link fleet.link)
returns fleet.batch language sql stable as $$
    select ('sites', 0, now(), '[]', '[]')::fleet.batch
    where link.hub_protocol is distinct from (select max(t.protocol) from fleet._batch_types t)
        and (link.hub_asked_at > now() - interval '30 seconds') is not true
        and exists (
            select from fleet._catalog c
            where c.tenant_id = link.tenant_id and c.protocol > coalesce(link.hub_protocol, 1)
        )
$$;

create or replace function fleet._row_limit(link fleet.link, batch_type text, max_rows integer)
returns integer language sql immutable as $$
    select least(max_rows, (link.row_limits ->> batch_type)::integer)
$$;

-- The first type of item that has some due. A site is not removed while a meter that has left it
-- may still be there on the hub.
create or replace function fleet._due_type(tenant_id integer, horizon timestamptz)
returns text language sql stable as $$
    with unsent as materialized (
        select u.batch_type, u.due_at from fleet._unsent_items u
        where u.tenant_id = _due_type.tenant_id and u.is_ready
    )
    select u.batch_type
    from unsent u
    join fleet._batch_types t using (batch_type)
    where (u.due_at is null or u.due_at <= horizon)
        and (u.batch_type <> 'site_removals' or 'devices' not in (select batch_type from unsent))
    order by t.turn
    limit 1
$$;

-- Null if there is nothing to send. One row goes whatever its size.
create or replace function fleet._catalog_batch(
    link fleet.link, max_rows integer, max_bytes integer, horizon timestamptz
) returns fleet.batch language plpgsql as $$
declare
    due_type text := fleet._due_type(link.tenant_id, horizon);
begin
    if due_type is null then
        return null;
    end if;
    return (
        select (
            due_type, count(*), max(i.version),
            jsonb_agg(jsonb_build_object(
                'uuid', i.uuid, 'version', i.version, 'pushed_version', i.pushed_version
            ) order by i.n),
            convert_to('[' || string_agg(i.item::text, ',' order by i.n) || ']', 'UTF8')
        )::fleet.batch
        from (
            select u.*, row_number() over oldest as n,
                1 + sum(octet_length(u.item::text) + 1) over oldest as bytes
            from fleet._unsent_items u
            where u.tenant_id = link.tenant_id and u.batch_type = due_type
                and (u.due_at is null or u.due_at <= horizon)
            window oldest as (order by u.rank, u.version, u.uuid)
            order by u.rank, u.version, u.uuid
            limit fleet._row_limit(link, due_type, max_rows)
        ) i
        where i.n = 1 or i.bytes <= max_bytes
        having count(*) > 0
    );
end
$$;

-- The oldest entries that are due, up to the one that holds the wanted row. The settings keep
-- this a walk along the key, and not a sort of the whole outbox.
create or replace function fleet._head(
    tenant_id integer, wanted integer, horizon timestamptz, claimed_too boolean,
    out entry_ids bigint[], out row_count integer
) language plpgsql set enable_sort = off set enable_bitmapscan = off as $$
declare
    entry record;
begin
    row_count := 0;
    for entry in
        select o.entry_id, o.row_count from fleet.outbox o
        where o.tenant_id = _head.tenant_id and (o.due_at is null or o.due_at <= horizon)
            and (claimed_too or o.claimed_until is null or o.claimed_until < now())
        order by o.entry_id
    loop
        entry_ids := array_append(entry_ids, entry.entry_id);
        row_count := row_count + entry.row_count;
        exit when row_count >= wanted;
    end loop;
end
$$;

-- Cuts rows off the front of an entry, and returns the new entry that holds them. The rest keeps
-- its place in the queue.
create or replace function fleet._split_entry(tenant_id integer, entry_id bigint, rest integer)
returns bigint language sql as $$
    with shortened as (
        update fleet.outbox o set row_count = rest, times = o.times[o.row_count - rest + 1:]
        where o.tenant_id = _split_entry.tenant_id and o.entry_id = _split_entry.entry_id
    )
    insert into fleet.outbox (tenant_id, meter_id, row_count, queued_at, attempts, due_at, times)
    select
        _split_entry.tenant_id, o.meter_id, o.row_count - rest, o.queued_at, o.attempts, o.due_at,
        o.times[:o.row_count - rest]
    from fleet.outbox o
    where o.tenant_id = _split_entry.tenant_id and o.entry_id = _split_entry.entry_id
    returning outbox.entry_id
$$;

-- Entries that hold the wanted number of rows, or all there are. New readings go before history.
-- Those that another pusher has claimed come last, in case it has died.
create or replace function fleet._pick_entries(
    tenant_id integer, wanted integer, horizon timestamptz, ahead boolean
) returns bigint[] language plpgsql as $$
declare
    head record;
    ids bigint[];
begin
    loop
        head := fleet._head(tenant_id, wanted, horizon, false);
        exit when head.row_count >= wanted;
        continue when fleet._collect();
        exit when not fleet._top_up(tenant_id, wanted - head.row_count);
    end loop;
    if head.row_count = 0 and not ahead then
        head := fleet._head(tenant_id, wanted, horizon, true);
    end if;
    ids := head.entry_ids;
    if head.row_count > wanted then
        ids[cardinality(ids)] := fleet._split_entry(
            tenant_id, metering._last(ids), head.row_count - wanted
        );
    end if;
    return ids;
end
$$;

-- The size of the last batch's rows says how many will fit; a wrong guess is tried again.
create or replace function fleet._measurement_batch(
    link fleet.link, max_rows integer, max_bytes integer, horizon timestamptz, ahead boolean
) returns fleet.batch language plpgsql as $$
declare
    wanted integer := fleet._row_limit(link, 'measurements', max_rows);
    ids bigint[];
    rendered record;
    newest timestamptz;
begin
    loop
        wanted := greatest(1, least(wanted, max_bytes / link.row_bytes));
        ids := fleet._pick_entries(link.tenant_id, wanted, horizon, ahead);
        if ids is null then
            return null;
        end if;
        rendered := fleet._render(link.tenant_id, ids);
        link.row_bytes := ceil(1.02 * length(rendered.body) / greatest(rendered.row_count, 1));
        exit when length(rendered.body) <= max_bytes or wanted = 1;
        wanted := wanted - 1;
    end loop;

    update fleet.link l set row_bytes = link.row_bytes where l.tenant_id = link.tenant_id;
    with claimed as (
        update fleet.outbox o set claimed_until = now() + interval '2 minutes'
        where o.tenant_id = link.tenant_id and o.entry_id = any(ids)
        returning o.queued_at
    )
    select max(c.queued_at) into newest from claimed c;
    return ('measurements'::text, rendered.row_count, newest, to_jsonb(ids), rendered.body);
end
$$;

create or replace function fleet._next_batch(
    tenant text, max_rows integer default 5000, max_bytes integer default 1048576,
    ahead boolean default false, eager boolean default false
) returns table (
    batch_type text, row_count integer, push_cursor timestamptz, ticket jsonb, body bytea,
    batch_number bigint
) language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    link fleet.link := fleet._lock_link(tenant);
    horizon timestamptz := case when eager then 'infinity' else now() end;
    batch fleet.batch;
begin
    if link.next_attempt_at > now() then
        return;
    elsif not link.history_planned then
        perform fleet._plan_history(link.tenant_id);
    end if;
    batch := coalesce(
        fleet._question(link),
        fleet._catalog_batch(link, max_rows, max_bytes, horizon),
        fleet._measurement_batch(link, max_rows, max_bytes, horizon, ahead)
    );
    if batch.batch_type is not null then
        return query select batch.*, fleet._number_batch(link.tenant_id);
    end if;
end
$$;
comment on function fleet._next_batch(text, integer, integer, boolean, boolean) is
'The batch that a pusher should send now, if any. With ahead, the caller has another under way. '
'With eager, rejected rows do not wait out their delay.';

create or replace function fleet._release_claims(tenant_id integer)
returns void language sql as $$
    update fleet.outbox o set claimed_until = null
    where o.tenant_id = _release_claims.tenant_id and o.claimed_until is not null
$$;

create or replace function fleet._note_pusher(tenant text, back_within interval)
returns interval language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    link fleet.link := fleet._lock_link(tenant);
begin
    update fleet.link l set pusher_seen_at = now(), pusher_due_at = now() + back_within
    where l.tenant_id = link.tenant_id;
    return case when link.next_attempt_at > now() then link.next_attempt_at - now() end;
end
$$;
comment on function fleet._note_pusher(text, interval) is
'A running pusher says when it will be heard of again, and learns how long the link must wait.';
