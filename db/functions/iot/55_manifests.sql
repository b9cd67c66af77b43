call core._define_setting(
    'iot.manifest_columns', 'text[]', '{}',
    'Where manifests hold each field, as FORMAT.FIELD=COLUMN, such as {obs.oblpn=61}.'
);

create or replace function iot._load_status(word text)
returns text language sql immutable as $$
    select case
        when lower(word) in (
            'planned', 'open', 'created', 'scheduled', 'packed', 'loading', 'loaded'
        ) then 'planned'
        when lower(word) in ('shipped', 'dispatched', 'despatched', 'departed', 'delivered')
            then 'shipped'
        when lower(word) in ('cancelled', 'canceled', 'cancel', 'deleted', 'delete', 'void')
            then 'cancelled'
    end
$$;

-- A count from 0 to 999,999,999, or -1 for any other text.
create or replace function iot._to_count(value text)
returns integer language sql immutable strict as $$
    select case when value collate "C" ~ '^[0-9]{1,9}$' then value::integer else -1 end
$$;

-- A manifest's lines, each with what is wrong with it, if anything.
create or replace function iot._judge_lines(lines jsonb, earliest timestamptz)
returns table (
    line jsonb, load_number text, ship_at timestamptz, oblpn text, destination text, trailer text,
    status text, baskets integer, declared_stacks integer, revision integer,
    revised_at timestamptz, problem text
) language sql stable as $$
    with parsed as materialized (
        select
            l as line, nullif(upper(btrim(l ->> 'load') collate "C"), '') as load_number,
            core._parse_time(l ->> 'ship_at') as ship_at, iot._clean_label(l ->> 'oblpn') as oblpn,
            nullif(btrim(l ->> 'destination'), '') as destination,
            nullif(btrim(l ->> 'trailer'), '') as trailer,
            iot._load_status(l ->> 'status') as status,
            iot._to_count(nullif(l ->> 'baskets', '')) as baskets,
            iot._to_count(nullif(l ->> 'stacks', '')) as declared_stacks,
            iot._to_count(nullif(l ->> 'revision', '')) as revision,
            core._parse_time(l ->> 'revised_at') as revised_at
        from jsonb_array_elements(lines) l
    )
    select p.*, case
        when line ? 'problem' then 'bad_line: ' || (line ->> 'problem') || '. Mend it in the file.'
        when not core._is_name(load_number)
            then 'bad_load: the load number is missing or over 200 characters. Give it as "load".'
        when oblpn ~ '^[0-9][.,][0-9]+E\+[0-9]+$'
            then 'bad_oblpn: a spreadsheet has rounded the label. Export that column as text.'
        when not core._is_name(coalesce(oblpn, '-'))
            or not core._is_name(coalesce(destination, '-'))
            or not core._is_name(coalesce(trailer, '-'))
            then 'bad_text: a label, destination or trailer is over 200 characters or holds a '
                'control character. Shorten it.'
        when (ship_at is null and line ->> 'ship_at' <> '')
            or (revised_at is null and line ->> 'revised_at' <> '')
            then 'bad_time: a time is unreadable. Give ISO 8601 with an offset.'
        when least(ship_at, revised_at) < earliest
            or greatest(ship_at, revised_at) > now() + interval '1 year'
            then 'implausible_time: a time is before core.earliest_time or over a year ahead. '
                'Mend it in the file.'
        when status is null and line ->> 'status' <> ''
            then 'bad_status: the status is unknown. Use planned, shipped or cancelled.'
        when least(baskets, declared_stacks, revision) < 0 or baskets > 10000
            then 'bad_number: baskets (up to 10,000), stacks or revision is not a whole number. '
                'Give one, or leave it out.'
        when num_nonnulls(oblpn, ship_at, status) = 0
            then 'empty_line: the line has no label, ship time or status. Give one of them.'
    end
    from parsed p
$$;

-- Stores a file's good lines as listings, and its bad ones as dead letters.
create or replace function iot._store_lines(file iot.file, lines jsonb)
returns core.ingest_result language plpgsql set work_mem = '32MB' as $$
declare
    result core.ingest_result;
begin
    with judged as materialized (
        select * from iot._judge_lines(
            lines, core._setting(file.tenant_id, 'core.earliest_time')::timestamptz
        )
    ), stacks as (
        -- Lines may be item lines, which repeat their stack.
        select
            j.load_number, j.ship_at, j.oblpn, min(j.destination collate "C") as destination,
            max(j.baskets) as baskets, max(j.revision) as revision, max(j.revised_at) as revised_at,
            array_agg(j.status) as statuses, min(j.trailer collate "C") as trailer,
            max(j.declared_stacks) as declared_stacks
        from judged j
        where j.problem is null
        group by j.load_number, j.ship_at, j.oblpn
    ), stored as (
        insert into iot.listing (
            tenant_id, file_id, load_number, ship_at, revision, issued_at, status, destination,
            trailer, declared_stacks, stacks
        )
        select
            file.tenant_id, file.file_id, s.load_number, s.ship_at, coalesce(max(s.revision), 0),
            coalesce(max(s.revised_at), file.stated_at, file.written_at),
            case
                when bool_or('shipped' = any(s.statuses)) then 'shipped'
                when bool_and(('cancelled' = any(s.statuses)) is true)
                    or bool_or(s.oblpn is null and 'cancelled' = any(s.statuses)) then 'cancelled'
                when bool_or('planned' = any(s.statuses)) then 'planned'
            end,
            min(s.destination), min(s.trailer), max(s.declared_stacks),
            jsonb_agg(jsonb_build_object(
                'oblpn', s.oblpn, 'destination', s.destination, 'baskets', s.baskets,
                'cancelled', ('cancelled' = any(s.statuses)) is true
            )) filter (where s.oblpn is not null)
        from stacks s
        group by s.load_number, s.ship_at
    )
    select count(*) filter (where j.problem is null), 0, core._reject(
        'iot.manifests', file.tenant_id,
        array_agg(jsonb_build_object('file', file.name, 'line', j.line, 'problem', j.problem))
            filter (where j.problem is not null),
        array_agg(j.problem) filter (where j.problem is not null)
    ) into result
    from judged j;

    update iot.file f set accepted = result.accepted, rejected = result.rejected
    where (f.tenant_id, f.file_id) = (file.tenant_id, file.file_id);
    return result;
end
$$;

-- Records a file, and returns null if it is known and was read in the same way. The unique key
-- makes a second importer wait for the first one's commit or rollback.
create or replace function iot._claim_file(file iot.file)
returns iot.file language sql as $$
    insert into iot.file as f (tenant_id, name, format, digest, lines_digest, stated_at, written_at)
    values (
        file.tenant_id, file.name, file.format, file.digest, file.lines_digest, file.stated_at,
        file.written_at
    )
    on conflict (tenant_id, digest, stated_at) do update set lines_digest = excluded.lines_digest
    where f.lines_digest <> excluded.lines_digest
    returning f
$$;

create or replace function iot.ingest_manifest(
    tenant text, name text, lines jsonb, issued_at timestamptz default null,
    modified_at timestamptz default null, digest text default null, format text default 'sql'
) returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    file iot.file;
    numbers text[];
    result core.ingest_result;
begin
    if jsonb_typeof(lines) is distinct from 'array' or lines = '[]' then
        raise exception 'the manifest holds no lines'
        using errcode = 'WP400', hint = 'Give an array of {load, destination, ship_at, oblpn}.';
    elsif jsonb_array_length(lines) > 100000 then
        raise exception 'the manifest holds more than 100,000 lines'
        using errcode = 'WP413',
            hint = 'Split it into smaller files, keeping each load in one file.';
    elsif not isfinite(issued_at) or not isfinite(modified_at)
        or issued_at > now() + interval '2 days'
    then
        raise exception 'the manifest is dated in the future, so no later file could replace it'
        using errcode = 'WP400', hint = 'Give the time at which it was issued.';
    end if;
    file.tenant_id := id;
    file.name := core._checked_name('file name', name);
    file.format := core._checked_name('format', format);
    file.lines_digest := encode(core._digest(lines::text), 'hex');
    file.digest := core._checked_name('digest', coalesce(digest, file.lines_digest));
    file.stated_at := issued_at;
    file.written_at := least(modified_at, clock_timestamp());
    file := iot._claim_file(file);
    if file.file_id is null then
        return core._tally('manifests', id, (0, jsonb_array_length(lines), 0));
    end if;

    with replaced as (
        delete from iot.listing l where (l.tenant_id, l.file_id) = (id, file.file_id)
        returning l.load_number
    )
    select array(select r.load_number from replaced r) into numbers;
    result := iot._store_lines(file, lines);
    -- One item, so that all of the file's loads change in one transaction.
    perform core._publish('iot.warehouse', id, jsonb_build_array(jsonb_build_object('loads', array(
        select l.load_number from iot.listing l where (l.tenant_id, l.file_id) = (id, file.file_id)
        union
        select unnest(numbers)
    ))));
    return core._tally('manifests', id, result);
end
$$;
comment on function iot.ingest_manifest(text, text, jsonb, timestamptz, timestamptz, text, text) is
'Stores a warehouse file, once and in one transaction. Its lines are [{load, destination, ship_at, '
'oblpn, baskets, status, trailer, stacks, revision, revised_at}]. Returns the lines accepted, '
'duplicate and rejected; the rejected are kept in core.dead_letters.';
grant execute on function
iot.ingest_manifest(text, text, jsonb, timestamptz, timestamptz, text, text) to waypost_ingest;

create or replace view iot.files with (security_barrier) as
select
    v.tenant,
    f.file_id,
    f.name,
    f.format,
    coalesce(f.stated_at, f.written_at) as issued_at,
    f.received_at,
    f.accepted,
    f.rejected,
    f.digest
from iot.file f
join core._visible_tenants v using (tenant_id);
comment on view iot.files is 'Every warehouse file, once, with its counts of lines.';
