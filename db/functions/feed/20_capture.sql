-- A statement marks the keys that it touches. As the transaction commits, their rows are read from
-- the views and given their positions. So a slow transaction holds no position, and no lock, that
-- another would wait for.

-- Starting a feed waits for this lock, and so for each writer that found the feed off.
create or replace function feed._is_in_use()
returns boolean language plpgsql as $$
begin
    perform pg_advisory_xact_lock_shared(core._lock_key('feed.start', null, ''));
    return exists (select from feed.head);
end
$$;

create or replace function feed._mark_rows()
returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    source feed._entities;
begin
    if not feed._is_in_use() then
        return null;
    end if;
    select e.* into source from feed._entities e where e.entity = tg_argv[0];
    execute format(
        $query$
        insert into feed.mark (tenant_id, entity, key, existed, is_first)
        select tenant_id, %L, %s, existed, row_number() over () = 1
        from (
            select * from (%s) touched
            where %s and tenant_id in (select h.tenant_id from feed.head h)
            order by %s, existed desc
        ) t
        $query$,
        source.entity, source.key_object,
        case tg_op
            when 'INSERT' then 'select *, false as existed from new_rows'
            when 'DELETE' then 'select *, true as existed from old_rows'
            else 'select *, true as existed from (table old_rows except table new_rows) o '
                'union all select *, false from (table new_rows except table old_rows) n'
        end,
        source.condition, source.key_columns
    );
    return null;
end
$$;

-- Movements show their locations by name.
create or replace function feed._mark_renamed()
returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if feed._is_in_use() then
        insert into feed.mark (tenant_id, entity, key, existed, is_first)
        select
            m.tenant_id, 'movement', jsonb_build_object('epc', m.epc, 'moved_at', m.moved_at), true,
            row_number() over () = 1
        from feed.head h
        join tracking.movement m using (tenant_id)
        where h.tenant_id = new.tenant_id and m.withdrawn_at is null
            and new.location_id in (m.from_location_id, m.to_location_id);
    end if;
    return null;
end
$$;

-- The time is part of it, so that a cursor of a history that a restore has undone is not taken for
-- one of the present history.
create or replace function feed._cursor(place bigint, committed_at timestamptz)
returns text language sql stable as $$
    select place || '-' || to_hex((extract(epoch from committed_at) * 1000000)::bigint)
$$;

-- A row that came and went within the transaction is no change.
create or replace function feed._append(tenant_id integer)
returns void language plpgsql as $$
declare
    head feed.head;
    tenant text;
    moment timestamptz;
    appended bigint;
begin
    select h.* into head from feed.head h where h.tenant_id = _append.tenant_id for no key update;
    select t.code into tenant from core.tenant t where t.tenant_id = head.tenant_id;
    moment := clock_timestamp();
    with taken as (
        delete from feed.mark m
        where m.transaction_id = pg_current_xact_id() and m.tenant_id = _append.tenant_id
        returning m.*
    ), touched as (
        select
            f.entity, array_agg(f.key) as keys, array_agg(f.existed) as existed,
            array_agg(f.mark_id) as mark_ids
        from (
            select distinct on (t.entity, t.key::text collate "C") t.*
            from taken t
            order by t.entity, t.key::text collate "C", t.mark_id
        ) f
        where tenant is not null
        group by f.entity
    )
    insert into feed.change (tenant_id, position, committed_at, entity, op, key, data)
    select
        head.tenant_id, head.position + row_number() over (order by r.mark_id), moment, t.entity,
        case when r.data is null then 'withdraw' else 'put' end, r.key, coalesce(r.data, r.fields)
    from touched t
    cross join rows from (
        feed._look_up(tenant, t.entity, t.keys), unnest(t.existed), unnest(t.mark_ids)
    ) r (fields, key, data, existed, mark_id)
    where r.existed or r.data is not null;
    get diagnostics appended = row_count;

    update feed.head h
    set position = h.position + appended, cursor = feed._cursor(h.position + appended, moment)
    where h.tenant_id = head.tenant_id and appended > 0;
end
$$;

-- The first call does all tenants, in order, so that two commits cannot deadlock.
create or replace function feed._commit()
returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform feed._append(m.tenant_id)
    from (
        select distinct k.tenant_id from feed.mark k
        where k.transaction_id = pg_current_xact_id()
        order by 1
    ) m;
    return null;
end
$$;

-- Only those that are missing: making a trigger waits for the table's writers.
do $$
declare
    command text;
begin
    for command in
        select w.command
        from (
            select e.table_name, 'feed_' || o.event, format(
                'create trigger feed_%1$s after %1$s on %2$s referencing %3$s '
                'for each statement execute function feed._mark_rows(%4$L)',
                o.event, e.table_name, o.tables, e.entity
            )
            from feed._entities e
            cross join (values
                ('insert', 'new table as new_rows'),
                ('update', 'old table as old_rows new table as new_rows'),
                ('delete', 'old table as old_rows')
            ) o (event, tables)
            union all
            select
                'tracking.location', 'feed_rename',
                'create trigger feed_rename after update of name on tracking.location for each row '
                'when (old.name <> new.name) execute function feed._mark_renamed()'
            union all
            select
                'feed.mark', 'feed_commit',
                'create constraint trigger feed_commit after insert on feed.mark '
                'initially deferred for each row when (new.is_first) '
                'execute function feed._commit()'
        ) w (table_name, trigger_name, command)
        where not exists (
            select from pg_trigger t
            where t.tgrelid = w.table_name::regclass and t.tgname = w.trigger_name
        )
    loop
        execute command;
    end loop;
end
$$;
