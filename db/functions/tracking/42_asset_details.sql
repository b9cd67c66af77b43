create or replace function tracking._checked_epc(epc text)
returns text language plpgsql immutable as $$
begin
    if (epc collate "C" ~ '^([0-9A-Fa-f]{2}){2,64}$') is not true then
        raise exception '"%" is not an EPC', left(epc, 140)
        using errcode = 'WP400', hint = 'Give it in hex, as 2 to 64 whole bytes.';
    end if;
    return upper(epc collate "C");
end
$$;

create or replace function tracking.describe_asset(
    tenant text, epc text, name text default null, type text default null
) returns boolean language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform core._checked_name(g.what, g.value)
    from (values ('name', name), ('type', type)) g (what, value)
    where g.value <> '';
    insert into tracking.asset_detail as d (tenant_id, epc, name, type)
    values (
        id, tracking._asset_of(id, tracking._checked_epc(epc)), nullif(name, ''), nullif(type, '')
    )
    on conflict on constraint asset_detail_pkey do update set
        name = nullif(coalesce(describe_asset.name, d.name), ''),
        type = nullif(coalesce(describe_asset.type, d.type), '')
    where (
        coalesce(d.name, '') <> describe_asset.name or coalesce(d.type, '') <> describe_asset.type
    );
    return found;
end
$$;
comment on function tracking.describe_asset(text, text, text, text) is
'Gives an asset a name and a type, even before it is first read. A null leaves one as it is, and '
'an empty text takes it away. Returns whether anything changed.';

create or replace function tracking._describe_assets(
    tenant text, epcs text[], names text[], types text[]
) returns table (changed boolean, problem text) language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    for i in 1..cardinality(epcs) loop
        begin
            changed := tracking.describe_asset(tenant, epcs[i], names[i], types[i]);
            problem := null;
        exception when sqlstate 'WP400' then
            changed := false;
            problem := sqlerrm;
        end;
        return next;
    end loop;
end
$$;
comment on function tracking._describe_assets(text, text[], text[], text[]) is
'tracking.describe_asset for the rows of a file: whether each changed anything, or why it is bad.';

create or replace view tracking.tags with (security_barrier) as
select v.tenant, t.tag, t.epc
from tracking.tag t
join core._visible_tenants v using (tenant_id);
comment on view tracking.tags is
'Each tag that replaced another, and the EPC of its asset, which is that of the first tag.';
