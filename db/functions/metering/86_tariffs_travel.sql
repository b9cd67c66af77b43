-- Tariffs, assignments and prices as items that another database can take. An item's id follows
-- from what it is about, so both ends give it the same.

create or replace view metering._tariff_items as
select
    i.tenant_id, i.batch_type, md5(i.identity)::uuid as uuid, i.label, i.version,
    i.item || jsonb_build_object('id', md5(i.identity)::uuid) as item, 0 as rank
from (
    select
        t.tenant_id, 'tariffs' as batch_type, t.name as label, t.updated_at as version,
        concat('tariff', to_jsonb(t.since), t.name) as identity,
        jsonb_build_object(
            'name', t.name, 'since', t.since, 'terms', t.terms, 'is_removed', t.is_removed
        ) as item
    from metering.tariff t
    union all
    select
        a.tenant_id, 'tariff_assignments', coalesce(s.name, m.device), a.updated_at,
        concat('assignment', to_jsonb(a.since), s.uuid, '/', m.uuid),
        jsonb_build_object(
            'site_id', s.uuid, 'device_id', m.uuid, 'since', a.since, 'until', a.until,
            'tariff', a.tariff, 'billing_day', a.billing_day, 'is_removed', a.is_removed
        )
    from metering.tariff_assignment a
    left join metering.site s on a.tenant_id = s.tenant_id and a.site_id = s.site_id
    left join metering.meter m on a.tenant_id = m.tenant_id and a.meter_id = m.meter_id
    union all
    select
        p.tenant_id, 'prices', p.series, p.updated_at,
        concat('prices', to_jsonb(p.day), p.series),
        jsonb_build_object(
            'series', p.series, 'day', p.day, 'currency', p.currency, 'prices', p.prices
        )
    from metering.price_day p
) i;

create or replace function metering._take_assignment(tenant_id integer, item jsonb)
returns void language plpgsql as $$
declare
    a metering.tariff_assignment;
begin
    a := jsonb_populate_record(a, item - '{site_id,meter_id}'::text[]);
    a.tenant_id := tenant_id;
    select s.site_id into a.site_id from metering.site s
    where s.tenant_id = a.tenant_id and s.uuid = (item ->> 'site_id')::uuid;
    select m.meter_id into a.meter_id from metering.meter m
    where m.tenant_id = a.tenant_id and m.uuid = (item ->> 'device_id')::uuid;
    if num_nonnulls(a.site_id, a.meter_id) <> 1 then
        raise exception 'the assignment is not of one known site or meter'
        using errcode = 'WP404', hint = 'Send sites and meters before their tariffs.';
    end if;
    perform metering._save_assignment(a);
end
$$;

-- Items may come in any order. A day is billed once its assignment and its terms are both there.
create or replace function metering._take_tariff_item(
    tenant_id integer, batch_type text, item jsonb
) returns void language plpgsql as $$
begin
    perform core._lock('metering.catalog', tenant_id);
    case batch_type
        when 'tariffs' then
            perform metering._save_tariff(tenant_id, t.name, t.since, t.terms, t.is_removed)
            from jsonb_to_record(item) t (name text, since date, terms jsonb, is_removed boolean);
        when 'prices' then
            perform metering._save_price_day(tenant_id, p.series, p.day, p.currency, p.prices)
            from jsonb_to_record(item) p (series text, day date, currency text, prices numeric[]);
        when 'tariff_assignments' then
            perform metering._take_assignment(tenant_id, item);
    end case;
exception when data_exception or not_null_violation then
    raise exception 'the item is malformed: %', left(sqlerrm, 200)
    using errcode = 'WP400', hint = 'Send it as metering._tariff_items gives it.';
end
$$;
