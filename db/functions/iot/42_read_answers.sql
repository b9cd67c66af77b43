create or replace view iot.tag_reads with (security_barrier) as
select
    v.tenant,
    d.name as device,
    r.epc,
    r.read_at,
    nullif(r.antenna, 0) as antenna,
    r.rssi,
    r.received_at,
    r.direction,
    r.read_at + coalesce((
        select c.shift from iot.clock c
        where (c.tenant_id, c.device) = (d.tenant_id, d.name)
            and r.read_at >= c.since and r.read_at < c.until
    ), '0') as corrected_at,
    core._page_key(r.read_at, concat_ws('_', r.device_id, r.antenna, r.epc)) as page_key
from iot.tag_read r
join iot.device d using (tenant_id, device_id)
join core._visible_tenants v using (tenant_id);
comment on view iot.tag_reads is
'Every tag read that is kept, once, whether or not it counts for tracking. read_at is the '
'device''s own time, and corrected_at adds its clock offset.';

create or replace function iot.list_tag_reads(
    tenant text, device text default null, epc text default null,
    since timestamptz default null, until timestamptz default null,
    after text default null, page_size integer default 100
) returns setof iot.tag_reads language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    size integer := core._page_size(page_size);
    key record := core._parse_page_key(after, '^[0-9]{1,9}_[0-9]{1,5}_[0-9A-F]+$');
    last text[] := string_to_array(key.rest, '_');
begin
    -- No index has all devices in the order of time, so each gives its own latest page.
    return query
    select
        tenant, r.name, r.epc, r.read_at, nullif(r.antenna, 0), r.rssi, r.received_at, r.direction,
        iot._true_time(id, r.name, r.read_at),
        core._page_key(r.read_at, concat_ws('_', r.device_id, r.antenna, r.epc))
    from (
        select d.name, x.*
        from iot.device d
        cross join lateral (
            select * from iot.tag_read t
            where (t.tenant_id, t.device_id) = (id, d.device_id)
                and (list_tag_reads.epc is null or t.epc = upper(list_tag_reads.epc))
                and (since is null or t.read_at >= since) and (until is null or t.read_at < until)
                and (after is null or t.read_at <= key.moment and (
                    t.read_at, t.device_id, t.antenna, t.epc
                ) < (key.moment, last[1]::integer, last[2]::integer, last[3]))
            order by t.read_at desc
            fetch first (size) rows with ties
        ) x
        where d.tenant_id = id and (device is null or d.name = device)
        order by x.read_at desc, x.device_id desc, x.antenna desc, x.epc desc
        limit size
    ) r
    order by r.read_at desc, r.device_id desc, r.antenna desc, r.epc desc;
end
$$;
comment on function iot.list_tag_reads(text, text, text, timestamptz, timestamptz, text, integer) is
'A page of raw reads, latest first, after a row''s page_key; optionally of one device or tag, or '
'from "since" to just before "until".';

grant execute on function iot.list_tag_reads to waypost_analyst;
