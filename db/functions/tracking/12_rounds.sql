-- A round goes through a bounded number of reads. What does not fit waits in tracking.backlog, and
-- the item {"resume": true} at the back of the queue brings the worker back to it after live work.

create or replace function tracking._round_size()
returns integer language sql immutable as $$
    select 20000
$$;

create or replace function tracking._defer(
    tenant_id integer, processor text, epcs text[], sinces timestamptz[]
) returns void language sql as $$
    insert into tracking.backlog as b (tenant_id, processor, epc, since)
    select tenant_id, processor, d.epc, min(d.since) from unnest(epcs, sinces) d (epc, since)
    group by d.epc
    on conflict on constraint backlog_pkey do update set since = excluded.since
    where excluded.since < b.since
$$;

-- Takes some assets off the backlog: the most recent, so that what live work left goes first.
create or replace function tracking._resume(
    tenant_id integer, processor text, out epcs text[], out sinces timestamptz[]
) language sql as $$
    with taken as (
        delete from tracking.backlog
        where ctid = any(array(
            select b.ctid from tracking.backlog b
            where (b.tenant_id, b.processor) = (_resume.tenant_id, _resume.processor collate "C")
            order by b.since desc
            limit 1000
        ))
        returning epc, since
    )
    select array_agg(t.epc), array_agg(t.since) from (select * from taken order by since desc) t
$$;

create or replace function tracking._has_backlog(tenant_id integer, processor text)
returns boolean language plpgsql stable as $$
begin
    return exists (
        select from tracking.backlog b
        where (b.tenant_id, b.processor)
            = (_has_backlog.tenant_id, _has_backlog.processor collate "C")
    );
end
$$;

-- As many of some assets as fit a round, each with the time up to which it does: infinity, but for
-- the last. The rest is deferred. No span starts before the horizon, so the past there stays.
create or replace function tracking._fit_round(
    tenant_id integer, processor text, inout epcs text[], inout sinces timestamptz[],
    out untils timestamptz[], out deferred boolean
) language plpgsql as $$
declare
    horizon timestamptz := iot._horizon(tenant_id);
    cut record;
begin
    sinces := array(select greatest(s, horizon) from unnest(sinces) s);
    untils := array_fill(timestamptz 'infinity', array[cardinality(epcs)]);
    select s.n, r.read_at + s.shift as at into cut
    from tracking._scans(tenant_id, epcs, sinces, untils) s
    cross join lateral (
        select x.read_at from iot.tag_read x
        where x.tenant_id = _fit_round.tenant_id and x.epc = s.tag collate "C"
            and x.read_at between s.since and s.until
        order by x.read_at
    ) r
    offset tracking._round_size()
    limit 1;
    deferred := found;
    if deferred then
        perform tracking._defer(
            tenant_id, processor, epcs[cut.n:], (cut.at + '1 microsecond') || sinces[cut.n + 1:]
        );
        epcs := epcs[:cut.n];
        sinces := sinces[:cut.n];
        untils := untils[:cut.n - 1] || cut.at;
    end if;
end
$$;

create or replace view tracking.rebuilds with (security_barrier) as
select v.tenant, b.processor, count(*) as assets
from tracking.backlog b
join core._visible_tenants v using (tenant_id)
group by v.tenant, b.processor;
comment on view tracking.rebuilds is
'How many assets'' movements or trips the worker has yet to work out again, behind live work.';
