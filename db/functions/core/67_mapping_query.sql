-- Turns a mapping's rules into one query. Users' text enters it only as quoted literals.

-- The members that the first fruitful path finds in a document, with their keys or places.
create or replace function core._members_sql(document text, paths text[])
returns text language sql immutable as $$
    select format(
        case when array_to_string(paths, '') ~ 'keyvalue'
            then $sql$
                select e.place, coalesce(pair -> 'value', e.member) as item,
                    coalesce(pair -> 'key', to_jsonb(e.place - 1)) as key
                from %s, lateral (
                    select case when e.member ?& '{id,key,value}' then e.member end
                ) p (pair)$sql$
            else 'select e.place, e.member as item, to_jsonb(e.place - 1) as key from %s'
        end,
        format(
            $sql$jsonb_path_query(%s, %s, '{}', true) with ordinality e (member, place)$sql$,
            document, case when cardinality(paths) = 1 then quote_literal(paths[1]) else (
                select format('case %s end', string_agg(
                    format('when %1$s @? %2$L then %2$L::jsonpath', document, p), ' ' order by n
                ))
                from unnest(paths) with ordinality u (p, n)
            ) end
        )
    )
$$;

-- A rule's value. The query's $2 is its deadline.
create or replace function core._rule_sql(r core.mapping_rule, type text, unit text, cleaner text)
returns text language plpgsql stable as $$
declare
    hits text := format(
        $sql$jsonb_path_query_array(
            case when clock_timestamp() < $2 then %s else core._out_of_time() end, %L, '{}', true
        )$sql$,
        case coalesce(r.origin, 'item')
            when 'item' then 'i.item' when 'key' then 'i.key'
            when 'group' then 'g.item' when 'group_key' then 'g.key'
            when 'message' then 'm.document' when 'topic' then 'to_jsonb(m.topic)'
        end,
        coalesce(r.path, '$')
    );
    scale numeric := case when r.unit is null then 1 else core._unit_factor(r.unit, unit) end;
    written text := case type
        when 'number' then format(
            'core._mapped_number(%s, %L, %L, %s, %L, %L)',
            hits, r.pattern, unit, scale, r.format is not null, r.combine
        )
        else format('core._mapped_text(%s, %L)', hits, r.pattern)
    end;
begin
    -- Most rules take one plain value under one key, which is twice as fast without a jsonpath.
    if r.path ~ '^\$\.\w+$' and r.pattern is null and coalesce(r.origin, 'item') = 'item' then
        written := format(
            $sql$case coalesce(jsonb_typeof(i.item -> %1$L), 'null') when 'null' then null $sql$
            || case type
                when 'number' then $sql$when 'number' then (i.item -> %1$L)::numeric * %3$s
                    when 'string' then core._quantity(i.item -> %1$L, %4$L, %3$s, %5$L)$sql$
                else $sql$when 'string' then nullif(left(i.item ->> %1$L, 256), '')$sql$
            end || ' else %2$s end',
            substr(r.path, 3), written, scale, unit, r.format is not null
        );
    end if;
    return case
        when type = 'number' then written || coalesce(' * ' || r.factor, '')
        when type <> 'text' then format(
            'core._mapped_time(%s, %L, %L, m.received_at, %L)',
            written, r.format, r.time_zone, type = 'local_time'
        )
        when r.value is not null then format('case when %s <> '''' then %L end', written, r.value)
        when cleaner is not null then format('%s(%s, %L)', cleaner, written, r.unit)
        else written
    end;
end
$$;

-- The WHEN clause that says why a field's value is no good.
create or replace function core._check_sql(field text, type text, is_needed boolean)
returns text language sql immutable as $$
    select format(
        case
            when type = 'number' then $sql$when %1$I = 'NaN' then %2$L$sql$
            when field in ('device', 'channel') then
                $sql$when not core._is_name(%1$I) and (%1$I is not null or %3$L) then %2$L$sql$
            when is_needed then $sql$when coalesce(%1$I, '') = '' then %2$L$sql$
            else $sql$when %1$I = '' then %2$L$sql$
        end,
        field,
        case type
            when 'number' then format(
                'bad_value: %s is not one number in a known unit. Check its rule; several values '
                'need "combine".', field
            )
            when 'text' then format(
                'bad_%1$s: an item''s %1$s is missing or unreadable. Check its rule.', field
            )
            else 'bad_time: an item''s time is missing or unreadable. Check its rule, and give it '
                'a format or a time_zone.'
        end,
        is_needed
    )
$$;

-- The rules that apply, each as SQL. Those that read the message (m) or a group (g) are worked out
-- once, at that level of the query. Rules that operators join are one choice.
create or replace function core._rules_sql(m core.mapping, rules integer[])
returns table (
    rule integer, field text, operator text, value text, level text, choice bigint
) language sql stable as $$
    select
        r.rule, r.field, r.operator, core._rule_sql(r, f.type, f.unit, f.cleaner),
        case when r.origin in ('message', 'topic') then 'm' when r.origin ~ '^group' then 'g' end,
        count(*) filter (where r.operator is null) over (order by r.rule)
    from core.mapping_rule r
    join core._fields(m.kind) f using (field)
    where r.mapping_id = m.mapping_id and r.rule = any(rules)
        and r.origin is distinct from 'receipt'
$$;

-- A query of ($1 core.arrival[], $2 deadline) with a row for each item and a column for each field.
-- OFFSET 0 keeps the planner from working out a value again wherever it is used.
create or replace function core._items_sql(m core.mapping, rules integer[])
returns text language plpgsql stable as $$
begin
    return (
        with rule as materialized (
            select * from core._rules_sql(m, rules)
        ), choice as (
            select field, choice, format(
                case when bool_or(operator = 'divide') then 'round(%s, 3)' else '%s' end,
                string_agg(format(
                    case operator
                        when 'add' then '+ %s' when 'subtract' then '- %s'
                        when 'divide' then '/ nullif(%s, 0)' else '%s'
                    end,
                    coalesce(level || '.rule_' || rule, value)
                ), ' ' order by rule)
            ) as value
            from rule
            group by field, choice
        ), field as (
            select format('coalesce(%s) as %I', string_agg(value, ', ' order by choice), field)
                as sql
            from choice
            group by field
        )
        select format(
            $sql$
            select m.n, m.device as sender, m.received_at, m.retained, item.*
            from (select m.*%3$s from unnest($1) m offset 0) m
            cross join lateral (
                select %1$s as place, %2$s
                from (select g.*%4$s from (%5$s) g offset 0) g
                cross join lateral (%6$s) i
                limit 50001
            ) item
            $sql$,
            case when m.groups is null then 'i.place' else 'row_number() over ()' end,
            (select string_agg(sql, ', ') from field)
                || case when bool_or(field = 'time') then '' else ', null::text as "time"' end,
            string_agg(format(', %s as rule_%s', value, rule), '') filter (where level = 'm'),
            string_agg(format(', %s as rule_%s', value, rule), '') filter (where level = 'g'),
            case when m.groups is null then 'select m.document as item, null::jsonb as key'
                else core._members_sql('m.document', m.groups)
            end,
            core._members_sql('g.item', coalesce(m.items, array['$[*]']))
        )
        from rule
    );
end
$$;

-- The query that judges those items and gathers them into an array of core.outcome, with none for
-- a message from which nothing was taken. It is null if these rules could take nothing.
create or replace function core._mapping_sql(m core.mapping, rules integer[])
returns text language plpgsql stable as $$
declare
    by_receipt boolean := (
        select count(*) = 0 or bool_or(r.origin = 'receipt') is true
        from core.mapping_rule r
        where r.mapping_id = m.mapping_id and r.rule = any(rules) and r.field = 'time'
    );
    -- A clock that is not set counts from 1970.
    undated text := case when not by_receipt then 'false'
        else $sql$coalesce("time" collate "C" ~ '^(19[67][0-9]-|[0-9]{1,8}([.]|$))', true)$sql$
    end;
begin
    return (
        select format(
            $sql$
            select array_agg((
                n, %1$L, device, case when has_gist then items end, problem, rejected,
                case when has_gist and items is null and problem is null then 'retained' end
            )::core.outcome) filter (where has_gist and has_rows or problem is not null)
            from (
                select
                    n, address as device, min(problem) as problem, count(problem) as rejected,
                    to_jsonb(array_agg(o) filter (where is_row and not (undated and retained)))
                        as items,
                    bool_or(is_row) as has_rows,
                    bool_or(bool_or(is_gist)) over (partition by n) as has_gist
                from (
                    select *, (%6$s) collate "C" as address, %7$s as undated, case
                        when place > 50000 then 'too_many: the message holds more than 50,000 '
                            'items, and only the first were read. Send smaller batches.'
                        %8$s
                        when num_nonnulls(%5$s) = 0 then null
                        %9$s
                        when %7$s and coalesce(%10$s) is not null then 'bad_time: energy per '
                            'interval needs a time, or a second delivery would count again.'
                    end as problem
                    from (%11$s) item
                    offset 0
                ) judged
                cross join lateral (
                    select problem is null and num_nonnulls(%5$s) > 0 as is_row,
                        problem is null and num_nonnulls(%4$s) > 0 as is_gist
                ) r
                cross join lateral (
                    select %2$s, case when undated then core._format_time(received_at)
                        else "time" end as "time" %3$s
                ) o
                group by n, address
            ) by_device
            $sql$,
            m.name,
            string_agg(quote_ident(f.field), ', ')
                filter (where f.field not in ('time', 'device', 'channel')),
            case when bool_or(f.role in ('essential', 'extra')) then format(
                ', case when undated then %L else %L end as source',
                m.name || ', time of receipt', m.name
            ) end,
            coalesce(
                string_agg(quote_ident(f.field), ', ') filter (where f.role <> 'extra'),
                string_agg(quote_ident(f.field), ', ') filter (where f.role = 'extra')
            ),
            string_agg(quote_ident(f.field), ', ') filter (where f.role is not null),
            case when bool_or(f.field = 'device') then 'device' else 'sender' end || case
                when bool_or(f.field = 'channel') then $sql$ || coalesce(':' || channel, '')$sql$
                else ''
            end,
            undated,
            string_agg(core._check_sql(f.field, f.type, f.role = 'required'), ' ')
                filter (where f.role is not null),
            string_agg(core._check_sql(
                f.field, f.type, f.field = 'device' or f.field = 'time' and not by_receipt
            ), ' ') filter (where f.role is null),
            coalesce(string_agg(quote_ident(f.field), ', ') filter (where f.needs_time), 'null'),
            core._items_sql(m, rules)
        )
        from core._fields(m.kind) f
        where exists (
            select from core.mapping_rule r
            where r.mapping_id = m.mapping_id and r.rule = any(rules) and r.field = f.field
                and r.origin is distinct from 'receipt'
        )
        having count(f.role) > 0
    );
end
$$;
