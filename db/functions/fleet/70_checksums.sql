-- What both sides compute, to prove that they hold the same.

-- Of each UTC day of a meter: how many readings, and a digest of their times and every bit of
-- their values. Adding zero makes -0 the 0 that it equals. The source is no value, and is left out.
call metering._define($define$
create or replace function fleet._checksums(
    tenant_id integer, device_id uuid, since date, until date
) returns table (day date, readings bigint, checksum text) language plpgsql as $$
begin
    if (until - since between 0 and 31) is not true then
        raise exception 'checksums cannot run from % to %', since, until
        using errcode = 'WP400', hint = 'Ask for at most 31 days at a time.';
    end if;
    return query
    select since + n, c.readings, c.checksum
    from metering.meter m
    cross join generate_series(0, until - since - 1) n
    cross join lateral (
        select count(*) as readings, encode(sha256(string_agg(record_send((
            r.time, <<r.@ + 0>>, r.interval_seconds + 0
        )), '' order by r.time)), 'hex') as checksum
        from metering._read(
            m.tenant_id, m.meter_id,
            metering._utc_midnight(since + n), metering._utc_midnight(since + n + 1)
        ) r
    ) c
    where m.tenant_id = _checksums.tenant_id and m.uuid = device_id and c.readings > 0;
end
$$
$define$);

-- Each site and meter, and for a meter the first and last UTC day that has readings.
create or replace view fleet._inventory as
select
    c.tenant_id,
    c.batch_type,
    c.uuid,
    c.label,
    c.item,
    (st.first_at at time zone 'UTC')::date as first_day,
    (st.last_at at time zone 'UTC')::date as last_day
from fleet._catalog c
left join metering.meter m on (m.tenant_id, m.uuid, 'devices') = (c.tenant_id, c.uuid, c.batch_type)
left join metering.meter_state st on (st.tenant_id, st.meter_id) = (m.tenant_id, m.meter_id);

create or replace function fleet._customer_of(token text)
returns integer language plpgsql stable as $$
declare
    bearer record := fleet._bearer(token);
    refusal fleet.answer := fleet._unauthorized();
begin
    if bearer.problem is not null then
        raise exception '%', refusal.error using errcode = 'WP401', hint = refusal.hint;
    end if;
    return bearer.tenant_id;
end
$$;

-- The hub keeps no record of rewritten spans.
create or replace function fleet._stock(tenant_id integer, protocol integer)
returns table (batch_type text, uuid uuid, label text, item jsonb, first_day date, last_day date)
language sql as $$
    select i.batch_type, i.uuid, i.label, i.item, i.first_day, i.last_day
    from fleet._inventory i
    join fleet._batch_types t using (batch_type)
    where i.tenant_id = _stock.tenant_id and t.protocol <= _stock.protocol
        and i.batch_type <> 'rewrites'
$$;

create or replace function fleet._get_inventory(token text, protocol integer)
returns table (batch_type text, uuid uuid, label text, item jsonb, first_day date, last_day date)
language sql security definer set search_path = pg_catalog, pg_temp as $$
    select * from fleet._stock(fleet._customer_of(token), protocol)
$$;
comment on function fleet._get_inventory(text, integer) is
'What a hub holds of the catalog of a push token''s customer, for "waypost fleet verify": the '
'types of item that a version of the protocol knows.';

create or replace function fleet._get_checksums(token text, device_id uuid, since date, until date)
returns table (day date, readings bigint, checksum text)
language sql security definer set search_path = pg_catalog, pg_temp as $$
    select * from fleet._checksums(fleet._customer_of(token), device_id, since, until)
$$;
comment on function fleet._get_checksums(text, uuid, date, date) is
'The count and checksum of each UTC day of a customer''s meter, from since to before until.';
