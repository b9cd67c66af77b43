-- What the feed carries: the rows of a view, which are those of a table that meet a condition.
-- The key's columns have the same names in both.
create or replace view feed._entities as
select
    e.entity,
    e.rank,
    e.view_name,
    e.table_name,
    e.condition,
    array_to_string(e.key, ', ') as key_columns,
    e.key,
    (
        select 'jsonb_build_object(' || string_agg(format('%L, %I', c, c), ', ') || ')'
        from unnest(e.key) c
    ) as key_object
from (values
    (
        'movement', 1, 'tracking.movements', 'tracking.movement', 'withdrawn_at is null',
        array['epc', 'moved_at']
    ),
    ('load', 2, 'tracking.loads', 'tracking.load', 'true', array['load_id']),
    ('trip', 3, 'tracking.trips', 'tracking.trip', 'true', array['epc', 'started_at']),
    ('alert', 4, 'alert.alerts', 'alert.alert', 'true', array['alert_id'])
) e (entity, rank, view_name, table_name, condition, key);

-- Null stands for all.
create or replace function feed._checked_entities(entities text[])
returns text[] language plpgsql stable as $$
declare
    known text[] := array(select e.entity from feed._entities e order by e.rank);
begin
    if entities = '{}' or not entities <@ known then
        raise exception 'the feed has no entities "%"', left(array_to_string(entities, ','), 60)
        using errcode = 'WP400', hint = format('Give some of %s.', array_to_string(known, ', '));
    end if;
    return array(select k from unnest(known) k where entities is null or k = any(entities));
end
$$;

-- For each key, in order: its fields, its text, and its row in the view, or null if it has none.
-- Without statistics, the planner would try every pair of locations for each movement.
create or replace function feed._look_up(tenant text, entity text, keys jsonb[])
returns table (fields jsonb, key text, data jsonb) language plpgsql stable
set join_collapse_limit = 1 as $$
declare
    source feed._entities;
begin
    select e.* into source from feed._entities e where e.entity = _look_up.entity;
    return query execute format(
        $query$
        select u.key, concat_ws('/', %s), (
            select to_jsonb(v) - 'tenant' - 'page_key' from %s v
            where v.tenant = $1 and (%s) = (k.%s)
        )
        from unnest($2) u (key)
        cross join jsonb_populate_record(null::%s, u.key) k
        $query$,
        (select string_agg(format('u.key ->> %L', c), ', ') from unnest(source.key) c),
        source.view_name, source.key_columns, array_to_string(source.key, ', k.'), source.table_name
    ) using tenant, keys;
end
$$;
