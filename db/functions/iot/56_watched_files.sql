create or replace function iot._unread_files(tenant text, paths text[], versions text[])
returns setof text language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select f.path
    from unnest(paths, versions) f (path, version)
    where not exists (
        select from iot.watched_file w
        where w.tenant_id = (select core._tenant_id(tenant))
            and (w.path, w.version) = (f.path, f.version)
    )
$$;
comment on function iot._unread_files(text, text[], text[]) is
'Those of a watched folder''s files that have not been dealt with in their present version.';

create or replace function iot._mark_file_read(
    tenant text, path text, version text, problem text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    item jsonb := jsonb_build_object('path', path);
begin
    insert into iot.watched_file (tenant_id, path, version) values (id, path, version)
    on conflict on constraint watched_file_pkey do update set version = excluded.version;
    if problem is null then
        perform core._resolve('iot.manifests', id, array[core._entity_id(item)]);
    else
        perform core._reject('iot.manifests', id, array[item], array['bad_file: ' || problem]);
    end if;
end
$$;
comment on function iot._mark_file_read(text, text, text, text) is
'Notes that a version of a watched file is dealt with. With a problem it becomes a dead letter, '
'which a readable version clears.';

-- A watched file is forgotten, so that the watcher reads it again. A line stays rejected: taken
-- alone, it would replace its whole load.
create or replace function iot._retry_manifests(tenant_id integer, items jsonb)
returns void language sql as $$
    delete from iot.watched_file w
    where w.tenant_id = _retry_manifests.tenant_id
        and w.path in (select i ->> 'path' from jsonb_array_elements(items) i);

    select core._reject('iot.manifests', tenant_id, array_agg(i), array_agg(i ->> 'problem'))
    from jsonb_array_elements(items) i
    where i ? 'line';
$$;
call core._register_processor('iot.manifests', 'iot._retry_manifests', 'manifest');
