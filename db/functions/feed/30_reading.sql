create or replace function feed.start(tenant text)
returns text language plpgsql security definer
set search_path = pg_catalog, pg_temp set lock_timeout = '5s' as $$
declare
    owner_id integer := core._tenant_id(tenant);
    moment timestamptz := clock_timestamp();
begin
    if not exists (select from feed.head h where h.tenant_id = owner_id) then
        perform core._lock('feed.start', null);
        insert into feed.head (tenant_id, cursor) values (owner_id, feed._cursor(0, moment))
        on conflict do nothing;
        if found then
            insert into feed.change (tenant_id, position, committed_at)
            values (owner_id, 0, moment);
        end if;
    end if;
    return feed.cursor(tenant);
end
$$;
comment on function feed.start is
'Turns a tenant''s change feed on, unless it is on, and returns its latest cursor.';

create or replace function feed.stop(tenant text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := core._tenant_id(tenant);
begin
    perform from feed.head h where h.tenant_id = owner_id for update;
    if exists (select from feed.webhook w where w.tenant_id = owner_id) then
        raise exception 'webhooks still use the feed of tenant "%"', tenant
        using errcode = 'WP409', hint = 'Remove them first; see feed.webhooks.';
    end if;
    delete from feed.head h where h.tenant_id = owner_id;
    delete from feed.change c where c.tenant_id = owner_id;
end
$$;
comment on function feed.stop is
'Turns a tenant''s change feed off and deletes its changes. Every cursor of it expires.';

create or replace view feed.feeds with (security_barrier) as
select v.tenant, h.started_at, h.cursor, h.position, h.position - (
    select min(c.position) from feed.change c where c.tenant_id = h.tenant_id
) as changes_kept
from feed.head h
join core._visible_tenants v using (tenant_id);
comment on view feed.feeds is 'The tenants whose change feed is on, each with its latest cursor.';

create or replace function feed._head_of(tenant text)
returns feed.head language plpgsql stable as $$
declare
    owner_id integer := core._tenant_id(tenant);
    head feed.head;
begin
    select h.* into head from feed.head h where h.tenant_id = owner_id;
    if not found then
        raise exception 'the change feed of tenant "%" is off', tenant
        using errcode = 'WP409', hint = 'Turn it on with "waypost feed start", or feed.start.';
    end if;
    return head;
end
$$;

create or replace function feed.cursor(tenant text)
returns text language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select h.cursor from feed._head_of(tenant) h
$$;
comment on function feed.cursor is
'The cursor of the latest change. It matches the views exactly as the same statement, or the same '
'REPEATABLE READ transaction, sees them.';

create or replace function feed._position(cursor text)
returns bigint language sql immutable as $$
    select split_part(cursor, '-', 1)::bigint
$$;

-- A cursor names a change. While the current state is being read, it goes on with the entity and
-- the key of the last row given.
create or replace function feed._parse_cursor(
    tenant_id integer, cursor text, out change text, out entity text, out key jsonb
) language plpgsql stable as $$
declare
    parts text[] := regexp_match(
        left(cursor, 1000), '^([0-9]{1,18}-[0-9a-f]{1,16})(?:-([a-z]+)-((?:[2-7][0-9a-f])+))?$'
    );
begin
    change := parts[1];
    entity := parts[2];
    key := core._try_json(encode(decode(parts[3], 'hex'), 'escape'));
    if change is null or entity is not null and not exists (
        select from feed._entities e
        where e.entity = _parse_cursor.entity and _parse_cursor.key ?& e.key
    ) then
        raise exception '"%" is not a cursor', left(cursor, 60)
        using errcode = 'WP400', hint = 'Pass the last cursor that you were given, unchanged.';
    elsif not exists (
        select from feed.change c
        where (c.tenant_id, c.position) = (_parse_cursor.tenant_id, feed._position(change))
            and feed._cursor(c.position, c.committed_at) = change
    ) then
        raise exception 'the cursor has expired: %', case
            when feed._position(change) < (
                select min(c.position) from feed.change c
                where c.tenant_id = _parse_cursor.tenant_id
            ) then 'changes after it were older than feed.retention, and are deleted'
            else 'it is another feed''s, or this one was restarted or restored from a backup'
        end
        using errcode = 'WP410', hint = 'Empty your copy, and read again without a cursor.';
    end if;
end
$$;

-- A page of an entity's rows in key order, as changes at some cursor. The keys come from the table,
-- since a security barrier would sort the whole view for each page.
create or replace function feed._state(
    head feed.head, tenant text, source feed._entities, change text, after jsonb, most integer
) returns jsonb language plpgsql stable as $$
declare
    keys jsonb[];
begin
    execute format(
        $query$
        select array(
            select %1$s from %2$s
            where tenant_id = $1 and %3$s and (
                $2 is null or (%4$s) > (select %4$s from jsonb_populate_record(null::%2$s, $2))
            )
            order by %4$s
            limit $3
        )
        $query$, source.key_object, source.table_name, source.condition, source.key_columns
    ) into keys using head.tenant_id, after, most;
    return (
        select coalesce(jsonb_agg(jsonb_build_object(
            'cursor', concat_ws('-', change, source.entity, encode(l.fields::text::bytea, 'hex')),
            'position', feed._position(change), 'committed_at', null, 'entity', source.entity,
            'op', 'put', 'key', l.key, 'data', l.data
        )), '[]')
        from feed._look_up(tenant, source.entity, keys) l
    );
end
$$;

create or replace function feed.read_page(
    tenant text, after text default null, page_size integer default 100,
    entities text[] default null, out changes jsonb, out cursor text, out more boolean
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    head feed.head := feed._head_of(tenant);
    wanted text[] := feed._checked_entities(entities);
    room integer := core._page_size(page_size);
    last_change text := head.cursor;
    last_entity text;
    last_key jsonb;
    source feed._entities;
    reach bigint;
begin
    changes := '[]'::jsonb;
    if after is not null then
        select p.change, p.entity, p.key into last_change, last_entity, last_key
        from feed._parse_cursor(head.tenant_id, after) p;
    end if;
    for source in
        select e.* from feed._entities e
        where e.entity = any(wanted) and (after is null or e.rank >= (
            select l.rank from feed._entities l where l.entity = last_entity
        ))
        order by e.rank
    loop
        changes := changes || feed._state(
            head, tenant, source, last_change,
            case when source.entity = last_entity then last_key end, room
        );
        room := page_size - jsonb_array_length(changes);
    end loop;

    -- However few changes are wanted, a page looks at a bounded number.
    reach := least(head.position, feed._position(last_change) + 50000);
    select changes || coalesce(jsonb_agg(c order by c.position), '[]') into changes
    from (
        select
            feed._cursor(x.position, x.committed_at) as cursor, x.position, x.committed_at,
            x.entity, x.op, x.key, x.data
        from feed.change x
        where x.tenant_id = head.tenant_id and x.entity = any(wanted)
            and x.position > feed._position(last_change) and x.position <= reach
        order by x.position
        limit room
    ) c;

    if jsonb_array_length(changes) = page_size then
        cursor := changes -> -1 ->> 'cursor';
    else
        select feed._cursor(c.position, c.committed_at) into cursor
        from feed.change c where (c.tenant_id, c.position) = (head.tenant_id, reach);
    end if;
    more := cursor <> head.cursor;
end
$$;
comment on function feed.read_page is
'feed.read as one row, for some entities only if you name them: the changes as JSON, the cursor '
'to pass next, which moves on even past changes that are left out, and whether more wait.';

create or replace function feed.read(
    tenant text, after text default null, page_size integer default 100
) returns table (
    cursor text, "position" bigint, committed_at timestamptz, entity text, op text, key text,
    data jsonb
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select c.*
    from feed.read_page(tenant, after, page_size) p
    cross join jsonb_to_recordset(p.changes) c (
        cursor text, "position" bigint, committed_at timestamptz, entity text, op text, key text,
        data jsonb
    )
$$;
comment on function feed.read is
'The changes after a cursor, in commit order: each puts a movement, load, trip or alert under its '
'key, or withdraws it. Without a cursor, it begins with a put for every row that there is.';

grant execute on function feed.cursor, feed.read_page, feed.read to waypost_analyst;
