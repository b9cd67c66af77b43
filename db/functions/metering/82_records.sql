-- Pages of what people, and upgrades, have done to a tenant's meters.

create or replace function metering.list_corrections(
    tenant text, device text default null, after bigint default null, page_size integer default 100
) returns setof metering.corrections language sql stable security definer
set search_path = pg_catalog, pg_temp as $$
    select metering._tenant_having(tenant, device);

    select * from metering.corrections c
    where c.tenant = list_corrections.tenant
        and (list_corrections.device is null or c.device = list_corrections.device)
        and (c.correction_id >= after) is not true
    order by c.correction_id desc
    limit core._page_size(page_size);
$$;
comment on function metering.list_corrections(text, text, bigint, integer) is
'A page of metering.corrections, newest first, after a correction_id.';

create or replace function metering.list_imports(
    tenant text, device text default null, after bigint default null, page_size integer default 100
) returns setof metering.imports language sql stable security definer
set search_path = pg_catalog, pg_temp as $$
    select metering._tenant_having(tenant, device);

    select * from metering.imports i
    where i.tenant = list_imports.tenant and (device is null or device = any(i.devices))
        and (i.import_id >= after) is not true
    order by i.import_id desc
    limit core._page_size(page_size);
$$;
comment on function metering.list_imports(text, text, bigint, integer) is
'A page of metering.imports, newest first, after an import_id.';

create or replace function metering.list_revised_totals(
    tenant text, device text default null, after text default null, page_size integer default 100
) returns table (
    device text, site text, day date, old_kwh_imported double precision,
    kwh_imported double precision, old_kwh_exported double precision,
    kwh_exported double precision, revised_at timestamptz, page_key text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select metering._tenant_having(tenant, device);

    select
        r.device, r.site, r.day, r.old_kwh_imported, r.kwh_imported, r.old_kwh_exported,
        r.kwh_exported, r.revised_at, core._page_key(metering._utc_midnight(r.day), r.device)
    from metering.revised_totals r
    cross join core._parse_page_key(after) k
    where r.tenant = list_revised_totals.tenant
        and (list_revised_totals.device is null or r.device = list_revised_totals.device)
        and ((r.day, r.device) >= (metering._utc_day(k.moment), k.rest)) is not true
    order by r.day desc, r.device desc
    limit core._page_size(page_size);
$$;
comment on function metering.list_revised_totals(text, text, text, integer) is
'A page of metering.revised_totals, latest day first, after a row''s page_key.';

grant execute on function
metering.list_corrections, metering.list_imports, metering.list_revised_totals
to waypost_analyst;
