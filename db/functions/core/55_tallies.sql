create or replace function core._tally(kind text, tenant_id integer, result core.ingest_result)
returns core.ingest_result language plpgsql as $$
begin
    insert into core.tally as t (tenant_id, minute, kind, backend, accepted, duplicates, rejected)
    values (
        tenant_id, date_trunc('minute', now()), kind, pg_backend_pid(),
        result.accepted, result.duplicates, result.rejected
    )
    on conflict on constraint tally_pkey do update set
        accepted = t.accepted + excluded.accepted,
        duplicates = t.duplicates + excluded.duplicates,
        rejected = t.rejected + excluded.rejected;
    return result;
end
$$;

-- Minutes older than a day fold into one row at -infinity, which keeps the totals whole.
create or replace function core._fold_tallies()
returns bigint language sql as $$
    with aged as (
        delete from core.tally
        where minute > '-infinity' and minute < now() - interval '25 hours'
        returning *
    ), folded as (
        insert into core.tally as t (
            tenant_id, minute, kind, backend, accepted, duplicates, rejected
        )
        select tenant_id, '-infinity', kind, 0, sum(accepted), sum(duplicates), sum(rejected)
        from aged
        group by tenant_id, kind
        on conflict on constraint tally_pkey do update set
            accepted = t.accepted + excluded.accepted,
            duplicates = t.duplicates + excluded.duplicates,
            rejected = t.rejected + excluded.rejected
    )
    select count(*) from aged
$$;
call core._register_job('core.fold_tallies', 'core._fold_tallies', '10 minutes');

create or replace view core.ingest_rates with (security_barrier) as
select
    v.tenant,
    t.kind,
    t.minute,
    sum(t.accepted)::bigint as accepted,
    sum(t.duplicates)::bigint as duplicates,
    sum(t.rejected)::bigint as rejected
from core.tally t
join core._visible_on_nodes v using (tenant_id)
where t.minute > '-infinity'
group by v.tenant, t.kind, t.minute;
comment on view core.ingest_rates is 'Rows received in each minute of the last day, by kind.';

create or replace view core.ingest_totals with (security_barrier) as
select
    v.tenant,
    t.kind,
    sum(t.accepted)::bigint as accepted,
    sum(t.duplicates)::bigint as duplicates,
    sum(t.rejected)::bigint as rejected
from core.tally t
join core._visible_on_nodes v using (tenant_id)
group by v.tenant, t.kind;
comment on view core.ingest_totals is 'Rows received since installation, by kind.';
