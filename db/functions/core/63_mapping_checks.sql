-- What is wrong with a mapping, or null. Patterns and paths are kept to forms whose cost grows
-- gently with a payload, since nothing can interrupt one while it runs.

create or replace function core._pattern_problem(pattern text)
returns text language plpgsql immutable as $$
declare
    -- Without what only looks like syntax: escaped characters and bracket expressions.
    bare text := regexp_replace(pattern, '\\[^1-9]|\[\^?\]?(?:\[:\w+:\]|\\.|[^]\\])*\]', 'x', 'g');
begin
    if length(pattern) > 200 then
        return 'a pattern is over 200 characters';
    elsif bare ~ '\\[1-9]|\(\?(?!:|i\))|^\*' then
        return 'a pattern has a back reference, a lookaround or an option other than (?i)';
    elsif bare ~ '\)[*+{]' then
        return 'a pattern repeats a group with *, + or {}';
    elsif regexp_count(bare, '\((?!\?)') > 1 then
        return 'a pattern captures more than once; write (?:...) for the other groups';
    elsif (select sum(n[1]::numeric) from regexp_matches(bare, '(\d+),?\}', 'g') n) > 128 then
        return 'the counts in a pattern''s {} add up to more than 128';
    end if;
    perform '' ~ pattern;
    return null;
exception when invalid_regular_expression then
    return sqlerrm;
end
$$;

create or replace function core._path_problem(path text, may_name_topic boolean default false)
returns text language plpgsql immutable as $$
declare
    quoted constant text := '"(?:[^"\\]|\\.)*"';
    printed text;
    bare text;
begin
    if length(path) > 600 then
        return 'a path is over 600 characters';
    end if;
    printed := path::jsonpath::text;
    bare := regexp_replace(
        case when may_name_topic then replace(printed, '$"topic"', '@') else printed end,
        quoted, '""', 'g'
    );
    return case
        when bare ~ '\$"' then 'a path has a variable; use "from" to reach outside the item'
        when bare ~ '\*\*' then 'a path has **; name each level'
        when bare ~ '\?.*\$' then 'a path has $ in or after a filter; use @'
        when bare ~ '(==|!=|[<>]=?) (?!-?\d|"|true|false|null)'
            then 'a path compares with something other than a constant on the right'
        when bare ~ '\[(?!(\*|[-\d ]|to|last)+\])' then 'a path has a list or a path inside []'
        when regexp_count(bare, 'keyvalue') > 3 then 'a path has keyvalue() more than three times'
        else (
            select min(core._pattern_problem(
                regexp_replace(m[1]::jsonb #>> '{}', '(?<!\\)\((?!\?)', '(?:', 'g')
            ))
            from regexp_matches(printed, 'like_regex (' || quoted || ')', 'g') m
        )
    end;
exception when syntax_error or data_exception or feature_not_supported then
    return format('"%s" is not a jsonpath: %s', left(path, 60), sqlerrm);
end
$$;

create or replace function core._rule_problem(kind text, r core.mapping_rule)
returns text language sql stable as $$
    select coalesce(case
        when f.field is null then format('"%s" is not one of the fields %s', left(r.field, 40), (
            select string_agg(k.field, ', ') from core._fields(kind) k
        ))
        when not core._is_filter(r.topic) then 'its topic is not an MQTT topic filter'
        when r.origin not in ('item', 'key', 'group', 'group_key', 'message', 'topic', 'receipt')
            or r.origin = 'receipt' and r.field <> 'time'
            then '"from" is not item, key, group, group_key, message, topic or, for a time, receipt'
        when r.combine not in ('sum', 'mean', 'max') then '"combine" is not sum, mean or max'
        when r.operator not in ('add', 'subtract', 'divide')
            then '"operator" is not add, subtract or divide'
        when r.operator is not null and not exists (
            select from core.mapping_rule p
            where (p.mapping_id, p.rule, p.field) = (r.mapping_id, r.rule - 1, r.field)
                and p.topic is not distinct from r.topic
        ) then 'an operator needs a rule for the same field and topic just before it'
        when f.type <> 'number' and num_nonnulls(r.factor, r.combine, r.operator) > 0
            then 'only a number takes a factor, "combine" or an operator'
        when abs(r.factor) not between 1e-15 and 1e15 then 'its factor is zero or out of range'
        when f.type = 'number' and r.unit is not null and core._unit_factor(r.unit, f.unit) is null
            or f.type <> 'number' and r.unit is not null and r.unit is distinct from f.unit
            then format('"%s" is not a unit of %s', left(r.unit, 20), r.field)
        when f.type = 'text' and r.format is not null or length(r.format) > 60
            or f.type = 'number' and r.format <> 'decimal comma'
            then 'a format is a time''s template or, for a number, "decimal comma"'
        when r.time_zone is not null and r.field <> 'time' then 'only a time takes a time_zone'
        when r.value is not null and (f.type <> 'text' or not core._is_name(r.value))
            then 'only a text field takes a value, of 1 to 200 characters; a path can be a number'
    end, core._path_problem(r.path), core._pattern_problem(r.pattern))
    from (select) one
    left join core._fields(kind) f on f.field = r.field
$$;

create or replace function core._mapping_problem(m core.mapping)
returns text language sql stable as $$
    with used as (
        select f.field, f.role, r.rule
        from core._fields(m.kind) f
        left join core.mapping_rule r on r.mapping_id = m.mapping_id and r.field = f.field
    )
    select coalesce(
        case
            when m.format not in ('json', 'lines', 'form', 'influx', 'senml')
                then 'its format is not json, lines, form, influx or senml'
            when cardinality(m.groups) not between 1 and 5
                or cardinality(m.items) not between 1 and 5
                or array_position(m.groups || m.items, null) is not null
                then '"groups" and "items" take one to five paths'
            when length(m.description) > 500 then 'its description is over 500 characters'
        end,
        (select min(core._path_problem(p)) from unnest(m.groups || m.items) p),
        core._path_problem(m.recognize, true),
        core._path_problem(m.pass_over, true),
        (
            select format('in rule %s, %s', r.rule, problem)
            from core.mapping_rule r, core._rule_problem(m.kind, r) problem
            where r.mapping_id = m.mapping_id and problem is not null
            order by r.rule
            limit 1
        ),
        (select 'no rule gives ' || min(field) from used where role = 'required' and rule is null),
        (
            select 'no rule gives any of ' || string_agg(field, ', ')
            from used where role = 'essential' having count(rule) = 0
        )
    )
$$;
