-- What messages mean: nothing here stores anything.

call core._define_setting(
    'core.mapping_time_limit', 'interval', '00:00:03',
    'How long a tenant''s own mappings may work on one batch. What is left becomes dead letters.',
    min => '0', max => '1 minute'
);

create or replace function core._out_of_time()
returns jsonb language plpgsql as $$
begin
    raise exception 'too_slow: the mapping took longer than core.mapping_time_limit.'
    using errcode = 'WP408',
        hint = 'Simplify its patterns and paths or raise the limit, then retry.';
end
$$;

-- Whether a mapping's `recognize` or `pass_over` finds anything in a message.
create or replace function core._finds(path jsonpath, document jsonb, topic text)
returns boolean language sql immutable as $$
    select jsonb_path_exists(document, path, jsonb_build_object('topic', topic), true) is true
$$;

-- Messages in a mapping's format, in batches to which the same rules apply. A rule's topic is
-- matched against the last levels of a message's.
create or replace function core._sort_by_rules(m core.mapping, arrivals core.arrival[])
returns table (rules integer[], is_unnamed boolean, batch core.arrival[])
language sql stable as $$
    with rule as materialized (
        select r.rule, '(?:^|/)' || substr(core._topic_regex(r.topic), 2) as regex
        from core.mapping_rule r
        where r.mapping_id = m.mapping_id
    ), topic as materialized (
        select
            t.topic,
            array_agg(r.rule order by r.rule) filter (where r.regex is null or t.topic ~ r.regex)
                as rules,
            t.topic <> '' and not bool_or(t.topic ~ r.regex) as is_unnamed
        from (select distinct coalesce(a.topic, '') as topic from unnest(arrivals) a) t, rule r
        group by t.topic
    )
    select t.rules, t.is_unnamed, array_agg((
        a.n, a.device, a.topic, null, null,
        case when m.format = 'json' then a.document else core._in_format(
            m.format, a.document, case when not a.retained then a.received_at end
        ) end,
        a.received_at, a.retained, null
    )::core.arrival)
    from unnest(arrivals) a
    join topic t on t.topic = coalesce(a.topic, '')
    group by t.rules, t.is_unnamed
$$;

create or replace function core._map(m core.mapping, arrivals core.arrival[], deadline timestamptz)
returns setof core.outcome language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    part record;
    query text;
    outcomes core.outcome[];
    failure text;
begin
    for part in select * from core._sort_by_rules(m, arrivals) loop
        outcomes := null;
        query := core._mapping_sql(m, part.rules);
        begin
            if query is not null then
                execute query into outcomes using part.batch, deadline;
            end if;
            -- Those from which nothing was taken, and those with a line that is broken.
            outcomes := outcomes || array(
                select (
                    a.n, m.name, a.device, null,
                    case
                        when j.passed_over is not null then null
                        when a.document is null or o.n is not null then format(
                            'bad_format: the message, or a line of it, is not in the format %s. '
                            'Check the sender.', m.format
                        )
                        else format(
                            'no_values: the mapping %s finds no energy, power or read in this '
                            'message. See "waypost mappings try".', m.name
                        )
                    end,
                    1, j.passed_over
                )::core.outcome
                from unnest(part.batch) a
                left join (select distinct u.n from unnest(outcomes) u) o using (n)
                cross join lateral (select case
                    when o.n is not null then null
                    when part.is_unnamed then 'topic not named'
                    when clock_timestamp() >= deadline then core._out_of_time()::text
                    when core._finds(m.pass_over::jsonpath, a.document, a.topic) then 'pass_over'
                end) j (passed_over)
                where o.n is null or a.document @? 'strict $ ? (exists(@[*] ? '
                    '(@.type() == "string")) && exists(@[*] ? (@.type() == "object")))'
            );
        exception when sqlstate 'WP408' then
            get stacked diagnostics failure = pg_exception_hint;
            failure := sqlerrm || ' ' || failure;
            outcomes := array(
                select (a.n, m.name, a.device, null, failure, 1, null)::core.outcome
                from unnest(part.batch) a
            );
        end;
        return query select * from unnest(outcomes);
    end loop;
end
$$;

-- A message is read by the mapping that it names, or else by its kind's handler as it is, or else
-- by a built-in mapping that recognizes it.
create or replace function core._read(kind text, tenant_id integer, arrivals core.arrival[])
returns setof core.outcome language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    misfit_numbers integer[];
    misfits text[];
    deadline timestamptz;
    part record;
begin
    execute format(
        'select array_agg(n), array_agg(misfit) from (select n, coalesce(problem, case '
        'when mapping is null then %s(document) else $2 end) as misfit from unnest($1) offset 0) a '
        'where misfit is not null',
        (select k.shape_check from core.message_kind k where k.kind = _read.kind)
    ) into misfit_numbers, misfits
    using arrivals, 'no_mapping: the mapping is gone, or reads another kind. Add it, and retry.';

    return query
    select
        a.n, null::text, a.device, case when not s.is_stale then a.document end, null::text, 0,
        case when s.is_stale then 'retained' end
    from unnest(arrivals) a
    -- A retained message is of any age, so its receipt cannot date it.
    cross join lateral (select a.retained and core._time_key(a.document) is null) s (is_stale)
    where a.n not in (select unnest(misfit_numbers));
    if misfits is null then
        return;
    end if;

    deadline := clock_timestamp() + core._span_setting(tenant_id, 'core.mapping_time_limit');
    for part in
        with built_in as materialized (
            select m.mapping_id, m.name, m.recognize::jsonpath
            from core.mapping m where m.built_in and m.kind = _read.kind order by m.name
        ), named as materialized (
            select m.mapping_id, m.name
            from (select distinct u.mapping from unnest(arrivals) u) u
            join core._find_mapping(_read.tenant_id, u.mapping) m on m.kind = _read.kind
        ), chosen as (
            select a as arrival, f.misfit, case
                when a.problem is not null then null
                when a.mapping is not null
                    then (select m.mapping_id from named m where m.name = a.mapping)
                else (
                    select b.mapping_id from built_in b
                    where core._finds(b.recognize, a.document, a.topic)
                    limit 1
                )
            end as mapping_id
            from unnest(arrivals) a
            join unnest(misfit_numbers, misfits) f (n, misfit) using (n)
        )
        select
            (select m from core.mapping m where m.mapping_id = c.mapping_id) as mapping,
            array_agg(c.arrival) as batch, c.mapping_id, min(c.misfit) as misfit
        from chosen c
        group by c.mapping_id, case when c.mapping_id is null then c.misfit end
    loop
        if part.mapping_id is null then
            return query
            select a.n, a.mapping, a.device, null::jsonb, part.misfit, case
                when a.problem is null and jsonb_typeof(a.document) = 'array'
                then greatest(jsonb_array_length(a.document), 1) else 1
            end, null::text
            from unnest(part.batch) a;
        else
            return query select * from core._map(
                part.mapping, part.batch,
                case when (part.mapping).tenant_id is null then 'infinity' else deadline end
            );
        end if;
    end loop;
end
$$;

-- The key under which a payload in a handler's own shape has its time.
create or replace function core._time_key(document jsonb)
returns text language sql immutable as $$
    select jsonb_path_query_first(
        document,
        '$[*].keyvalue().key ? (@ like_regex "^(time(_?stamp)?|ts|date_?time)$" flag "i")',
        '{}', true
    ) #>> '{}'
$$;

-- For each message, a shipped mapping that recognizes it and reads all of it.
create or replace function core._suggest_mappings(kind text, arrivals core.arrival[])
returns table (n integer, mapping text) language sql as $$
    with shipped as materialized (
        select m, m.name, m.recognize::jsonpath
        from core.mapping m where m.tenant_id is null and m.kind = _suggest_mappings.kind
    ), candidate as materialized (
        select s.m, array_agg(a) as batch
        from shipped s
        join unnest(arrivals) a on a.problem is null and a.mapping is distinct from s.name
            and core._finds(s.recognize, a.document, a.topic)
        group by s.m
    )
    select distinct on (o.n) o.n, o.mapping
    from candidate c, core._map(c.m, c.batch, 'infinity') o
    group by o.n, o.mapping
    having count(o.problem) = 0 and bool_or(o.items is not null or o.passed_over = 'retained')
    order by o.n, o.mapping
$$;
