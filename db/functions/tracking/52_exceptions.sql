-- Moves the running counts of loads by state, or of exceptions by kind.
create or replace function tracking._count(
    tenant_id integer, entity text, gone text[], come text[]
) returns void language plpgsql as $$
begin
    insert into tracking.shipment_count as c (tenant_id, entity, state, count)
    select tenant_id, entity, f.state, sum(f.step)
    from (select unnest(gone), -1 union all select unnest(come), 1) f (state, step)
    group by f.state
    having sum(f.step) <> 0
    on conflict on constraint shipment_count_pkey do update set count = c.count + excluded.count;
end
$$;

create or replace function tracking._is_dismissed(tenant_id integer, kind text, subject text)
returns boolean language plpgsql stable as $$
begin
    return exists (
        select from tracking.correction c
        where c.tenant_id = _is_dismissed.tenant_id and c.exception = kind || ' ' || subject
            and c.undone_at is null
    );
end
$$;

-- Makes the findings the only exceptions of some owners. One that stands keeps its id.
create or replace function tracking._replace_exceptions(
    tenant_id integer, owners text[], findings tracking.finding[]
) returns void language plpgsql as $$
declare
    gone text[];
    come text[];
begin
    with cleared as (
        delete from tracking.exception e
        where e.tenant_id = _replace_exceptions.tenant_id and e.owner = any(owners)
            and (e.owner, e.kind, e.subject)
                not in (select f.owner, f.kind, f.subject from unnest(findings) f)
        returning e.kind, e.dismissed
    ), raised as (
        insert into tracking.exception as e (
            tenant_id, owner, kind, subject, occurred_at, detail, load_id, image, oblpn, epc,
            dismissed
        )
        select tenant_id, f.*, tracking._is_dismissed(tenant_id, f.kind, f.subject)
        from unnest(findings) f
        on conflict on constraint exception_tenant_id_owner_kind_subject_key do update set
            occurred_at = excluded.occurred_at, detail = excluded.detail,
            load_id = excluded.load_id, oblpn = excluded.oblpn
        where (e.occurred_at, e.detail, e.load_id, e.oblpn) is distinct from
            (excluded.occurred_at, excluded.detail, excluded.load_id, excluded.oblpn)
        returning e.kind, e.dismissed, e.xmax = 0 as is_new
    )
    select
        array(select c.kind from cleared c where not c.dismissed),
        array(select r.kind from raised r where r.is_new and not r.dismissed)
    into gone, come;
    perform tracking._count(tenant_id, 'exception', gone, come);
end
$$;
