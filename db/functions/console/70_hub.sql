-- It takes one page from each customer's index, and keeps the newest of those.
create or replace function console._list_batches(
    code text default null, troubled_only boolean default false, after timestamptz default null,
    page_size integer default 100
) returns table (
    received_at timestamptz, customer text, outcome text, status integer, batch_type text,
    rows_accepted integer, rows_duplicate integer, rows_rejected integer, batch_bytes integer,
    time_spread interval, lag interval, requests integer, error text
) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
begin
    page_size := core._page_size(page_size);
    after := coalesce(after, 'infinity');
    return query
    select
        e.received_at, e.code,
        case
            when e.status <> 200 then 'failed' when e.rows_rejected > 0 then 'partial' else 'landed'
        end,
        e.status, e.batch_type, e.rows_accepted, e.rows_duplicate, e.rows_rejected, e.batch_bytes,
        e.time_spread, e.lag, e.requests, e.error
    from ((
        select c.code, p.*
        from fleet._visible_customers c
        cross join lateral (
            select * from fleet.ingest_event x
            where x.tenant_id = c.tenant_id and x.received_at < after
                and (not troubled_only or x.error is not null)
            order by x.received_at desc
            limit page_size
        ) p
        where _list_batches.code is null or c.code = _list_batches.code
        order by p.received_at desc
        fetch first (page_size) rows with ties
    ) union all (
        -- Requests with nobody's token, all of which failed.
        select null, x.* from fleet.ingest_event x
        where x.tenant_id = 0 and x.received_at < after and code is null
        order by x.received_at desc
        limit page_size
    )) e
    order by e.received_at desc
    fetch first (page_size) rows with ties;
end
$$;
comment on function console._list_batches(text, boolean, timestamptz, integer) is
'A page of the batches that came to a hub, newest first, after a received_at; optionally one '
'customer''s, or only those that did not wholly land.';
