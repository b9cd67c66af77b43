-- An item is {kind, allocate, row}. Returns whether it changed anything. A file reader marks a
-- broken line by giving its row the key _unreadable, with the reason. _line is where it stood.
create or replace function beacon._import_item(id integer, item jsonb)
returns boolean language plpgsql as $$
declare
    allocate boolean := item @> '{"allocate": true}';
    cells jsonb;
begin
    if jsonb_typeof(item -> 'row') is distinct from 'object' then
        raise exception 'the row is not an object'
        using errcode = 'WP400', hint = 'Give each row as {"column": "value"}.';
    elsif item -> 'row' ? '_unreadable' then
        raise exception '%', item #>> '{row, _unreadable}'
        using errcode = 'WP400', hint = 'Correct that line of the file, and import it again.';
    end if;
    select coalesce(jsonb_object_agg(translate(lower(c.key), ' _-', ''), btrim(c.value)), '{}')
    into cells from jsonb_each_text(item -> 'row') c;
    return case item ->> 'kind'
        when 'shards' then beacon._import_shard(id, cells)
        when 'businesses' then beacon._import_business(id, cells, allocate)
        when 'service_points' then beacon._import_service_point(id, cells, allocate)
        when 'hardware' then beacon._import_hardware(id, cells)
        when 'legacy_beacons' then beacon._import_legacy_beacon(id, cells)
    end;
end
$$;

-- Row by row, since each is judged against those before it, and a bad one undoes only itself.
create or replace function beacon._import_items(tenant_id integer, items jsonb)
returns core.ingest_result language plpgsql as $$
declare
    result core.ingest_result := (0, 0, 0);
    item jsonb;
    line text;
    hint text;
    landed text[] := array[]::text[];
    refused jsonb[] := array[]::jsonb[];
    reasons text[] := array[]::text[];
begin
    perform core._lock('beacon', tenant_id);
    perform beacon._ensure_pool(tenant_id);
    for item in select jsonb_array_elements(items) loop
        -- A row is the same one on whichever line of a file it stands.
        line := item #>> '{row, _line}';
        item := case when line is null then item else item #- '{row, _line}' end;
        begin
            if beacon._import_item(tenant_id, item) then
                result.accepted := result.accepted + 1;
            else
                result.duplicates := result.duplicates + 1;
            end if;
            landed := landed || core._entity_id(item);
        exception when data_exception or sqlstate 'WP000' then
            get stacked diagnostics hint = pg_exception_hint;
            refused := array_append(refused, item);
            reasons := reasons || concat(
                'line ' || left(line, 20) || ': ',
                concat_ws('. ', left(sqlerrm, 300), nullif(hint, ''))
            );
        end;
    end loop;
    if result.accepted > 0 and items @> '[{"kind": "shards"}]' then
        perform beacon._restamp_pool(tenant_id);
    end if;
    perform core._resolve('beacon.import', tenant_id, landed);
    result.rejected := core._reject('beacon.import', tenant_id, refused, reasons);
    return result;
end
$$;
call core._register_processor('beacon.import', 'beacon._import_items', 'row');

create or replace function beacon.import_rows(
    tenant text, kind text, rows jsonb, allocate boolean default false
) returns core.ingest_result
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if kind is null or kind not in
        ('shards', 'businesses', 'service_points', 'hardware', 'legacy_beacons') then
        raise exception 'there are no rows of the kind "%"', left(kind, 50)
        using errcode = 'WP400',
            hint = 'Import shards, businesses, service_points, hardware or legacy_beacons.';
    end if;
    perform beacon._check_batch('rows', beacon._length(rows), 1000);
    return beacon._import_items(id, to_jsonb(array(
        select jsonb_build_object('kind', kind, 'allocate', allocate is true, 'row', r.value)
        from jsonb_array_elements(rows) r
    )));
end
$$;
comment on function beacon.import_rows(text, text, jsonb, boolean) is
'Imports up to 1,000 rows of an existing deployment with their addresses unchanged. With '
'"allocate", rows without an address get one. Bad rows become dead letters. Safe to repeat.';
