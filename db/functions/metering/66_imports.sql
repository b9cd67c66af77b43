-- An import is a named set of rows that can be taken back. "waypost import meters" opens one, sends
-- its rows in batches and closes it, in any number of transactions.

create or replace function metering._open_import(
    tenant text, name text, replaces boolean default false, author text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    opened bigint;
begin
    perform core._lock('metering.imports', id);
    select coalesce(max(i.import_id), 0) + 1 into opened
    from metering.import i where i.tenant_id = id;
    insert into metering.import (tenant_id, import_id, name, replaces, author)
    values (
        id, opened, coalesce(metering._checked_note('import''s name', name), ''), replaces is true,
        metering._author(author)
    );
    return opened;
end
$$;

-- Holds an import that has not been undone, so that its batches, its end and its undo take turns.
create or replace function metering._hold_import(tenant_id integer, import_id bigint)
returns metering.import language plpgsql as $$
declare
    import metering.import;
begin
    select i.* into import
    from metering.import i
    where i.tenant_id = _hold_import.tenant_id and i.import_id = _hold_import.import_id
    for no key update;
    if not found then
        raise exception 'there is no import %', import_id
        using errcode = 'WP404', hint = 'See metering.imports.';
    elsif import.undone_at is not null then
        raise exception 'import % has already been undone', import_id
        using errcode = 'WP409', hint = 'To restore its rows, import the file again.';
    end if;
    return import;
end
$$;

-- Counts apart the rows that wait for their meter, and those that differ from what is stored.
create or replace function metering._import_rows(
    tenant text, rows json, import_id bigint default null
) returns table (
    accepted integer, duplicates integer, rejected integer, waiting integer, conflicts integer
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform metering._hold_import(id, import_id) where import_id is not null;
    return query
    select
        r.accepted, greatest(r.duplicates - i.conflicts, 0), r.rejected - i.waiting, i.waiting,
        i.conflicts
    from metering._ingest(id, rows, clock_timestamp(), import_id) i,
        core._tally('meters', id, i.result) r;
end
$$;

-- Returns how many stored readings the import has displaced.
create or replace function metering._close_import(tenant text, import_id bigint)
returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    import metering.import := metering._hold_import(id, import_id);
begin
    if import.finished_at is not null then
        return 0;
    end if;
    update metering.import i set finished_at = statement_timestamp()
    where i.tenant_id = id and i.import_id = _close_import.import_id;
    return case when import.replaces then metering._rebuild(id, import_id) else 0 end;
end
$$;

create or replace function metering.undo_import(
    tenant text, import_id bigint, reason text, author text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    import metering.import := metering._hold_import(id, import_id);
    undoer text := metering._author(author);
begin
    update metering.import i set
        undone_at = statement_timestamp(), undone_by = undoer,
        undo_reason = metering._checked_reason(reason)
    where i.tenant_id = id and i.import_id = undo_import.import_id;
    delete from metering.waiting_row w
    where w.tenant_id = id and w.import_id = undo_import.import_id;
    if import.finished_at is not null or not import.replaces then
        perform metering._rebuild(id, import_id);
    end if;
end
$$;
comment on function metering.undo_import(text, bigint, text, text) is
'Takes a whole import back: the readings become what they would have been without it. What it '
'replaced returns, and what also came another way stays. Its record stays too.';

create or replace view metering.imports with (security_barrier) as
select
    v.tenant,
    i.import_id,
    i.name,
    i.replaces,
    array_remove(array_agg(distinct m.device), null) as devices,
    min(d.since) as first_at,
    max(d.last_at) as last_at,
    coalesce(sum(d.row_count), 0) as row_count,
    i.author,
    i.started_at,
    i.finished_at,
    i.undone_at,
    i.undone_by,
    i.undo_reason
from metering.import i
join core._visible_on_nodes v using (tenant_id)
left join metering.delivery d on i.tenant_id = d.tenant_id and i.import_id = d.import_id
left join metering.meter m on d.tenant_id = m.tenant_id and d.meter_id = m.meter_id
group by
    i.tenant_id, i.import_id, v.tenant, i.name, i.replaces, i.author, i.started_at, i.finished_at,
    i.undone_at, i.undone_by, i.undo_reason;
comment on view metering.imports is
'Every import of meters'' files, and whether it has been taken back.';
