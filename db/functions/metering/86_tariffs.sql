-- Tariffs, and whom they apply to. Every change holds the tenant's lock "metering.catalog", and
-- moves updated_at only when something has changed.

create or replace function metering._checked_day(what text, day date)
returns date language plpgsql immutable as $$
begin
    if (day between '1970-01-01' and '2200-01-01') is not true then
        raise exception '% is missing, or not between 1970 and 2200', what
        using errcode = 'WP400', hint = 'Give a date such as 2026-01-01.';
    end if;
    return day;
end
$$;

create or replace function metering._save_tariff(
    tenant_id integer, name text, since date, terms jsonb, is_removed boolean
) returns void language plpgsql as $$
begin
    perform core._checked_name('tariff''s name', name), metering._checked_day('`since`', since);
    perform metering._check_terms(terms);
    insert into metering.tariff as t (tenant_id, name, since, terms, is_removed, updated_at)
    values (tenant_id, name, since, terms, is_removed, clock_timestamp())
    on conflict on constraint tariff_pkey do update set
        terms = excluded.terms, is_removed = excluded.is_removed, updated_at = excluded.updated_at
    where (t.terms, t.is_removed) <> (excluded.terms, excluded.is_removed);
end
$$;

create or replace function metering._set_tariff(
    tenant_id integer, name text, since date, terms jsonb
) returns void language plpgsql as $$
declare
    series text;
    currency text;
begin
    perform core._lock('metering.catalog', tenant_id);
    perform metering._save_tariff(tenant_id, name, since, terms, false);
    for series in select r.series from metering._rates(terms) r where r.series is not null loop
        currency := metering._series_currency(tenant_id, series);
        if currency is null then
            raise exception 'there is no series of prices "%"', series
            using errcode = 'WP404',
                hint = 'Load it first, with "waypost import prices" or metering.set_prices.';
        elsif currency <> terms ->> 'currency' then
            raise exception 'the series "%" is in %, and the tariff is not', series, currency
            using errcode = 'WP409', hint = 'Load the prices in the tariff''s currency.';
        end if;
    end loop;
end
$$;

create or replace function metering.set_tariff(tenant text, tariff text, since date, terms jsonb)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering._set_tariff(core._tenant_id(tenant), tariff, since, terms)
$$;
comment on function metering.set_tariff(text, text, date, jsonb) is
'States a tariff''s terms from a day on, until the next day that has terms. Terms of the same day '
'are replaced. Ambiguous or incomplete terms are refused.';

-- The first day for which a tariff has terms; null if there is no such tariff.
create or replace function metering._tariff_start(tenant_id integer, name text)
returns date language sql stable as $$
    select min(t.since) from metering.tariff t
    where t.tenant_id = _tariff_start.tenant_id and t.name = _tariff_start.name and not t.is_removed
$$;

create or replace function metering._remove_tariff(tenant_id integer, name text, since date)
returns void language plpgsql as $$
declare
    starts date;
    needed_from date;
begin
    perform core._lock('metering.catalog', tenant_id);
    update metering.tariff t set is_removed = true, updated_at = clock_timestamp()
    where t.tenant_id = _remove_tariff.tenant_id and t.name = _remove_tariff.name
        and not t.is_removed and (_remove_tariff.since is null or t.since = _remove_tariff.since);
    if not found then
        raise exception 'there is no tariff "%"%', left(name, 200), concat(' from ' || since)
        using errcode = 'WP404', hint = 'See "waypost tariffs list" or metering.tariffs.';
    end if;
    starts := coalesce(metering._tariff_start(tenant_id, name), 'infinity');
    select min(a.since) into needed_from from metering.tariff_assignment a
    where a.tenant_id = _remove_tariff.tenant_id and a.tariff = name and not a.is_removed;
    if needed_from < starts then
        raise exception 'the tariff "%" is assigned from %, and would have no terms for that day',
            name, needed_from
        using errcode = 'WP409', hint = 'Unassign it first, or replace those terms.';
    end if;
end
$$;

create or replace function metering.remove_tariff(tenant text, tariff text, since date default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering._remove_tariff(core._tenant_id(tenant), tariff, since)
$$;
comment on function metering.remove_tariff(text, text, date) is
'Removes a tariff, or with `since` only its terms of that day, unless an assignment needs them.';

create or replace function metering._save_assignment(a metering.tariff_assignment)
returns void language plpgsql as $$
begin
    perform core._checked_name('tariff''s name', a.tariff);
    perform metering._checked_day('`since`', a.since);
    perform metering._checked_day('`until`', coalesce(a.until, a.since));
    if a.until <= a.since then
        raise exception 'the assignment ends before it starts on %', a.since
        using errcode = 'WP400', hint = 'Give as `until` the first day without the tariff.';
    elsif (a.billing_day between 1 and 31) is not true then
        raise exception 'a month has no day %', a.billing_day
        using errcode = 'WP400', hint = 'Give the day on which each bill starts, from 1 to 31.';
    end if;
    insert into metering.tariff_assignment as t (
        tenant_id, uuid, site_id, meter_id, since, until, tariff, billing_day, is_removed,
        updated_at
    )
    values (
        a.tenant_id, gen_random_uuid(), a.site_id, a.meter_id, a.since, a.until, a.tariff,
        a.billing_day, a.is_removed, clock_timestamp()
    )
    on conflict on constraint one_tariff_a_day do update set
        until = excluded.until, tariff = excluded.tariff, billing_day = excluded.billing_day,
        is_removed = excluded.is_removed, updated_at = excluded.updated_at
    where (t.until, t.tariff, t.billing_day, t.is_removed) is distinct from
        (excluded.until, excluded.tariff, excluded.billing_day, excluded.is_removed);
end
$$;

-- An assignment that has only its site or its meter filled in.
create or replace function metering._assignee(tenant_id integer, site text, device text)
returns metering.tariff_assignment language plpgsql stable as $$
declare
    a metering.tariff_assignment;
begin
    a.tenant_id := tenant_id;
    if num_nonnulls(site, device) <> 1 then
        raise exception 'name a site or a meter'
        using errcode = 'WP400', hint = 'Give either `site` or `device`, and not both.';
    elsif site is not null then
        a.site_id := (metering._find_site(tenant_id, site)).site_id;
    else
        a.meter_id := (metering._find_meter(tenant_id, device)).meter_id;
    end if;
    return a;
end
$$;

create or replace function metering._assign_tariff(
    tenant_id integer, tariff text, site text, device text, since date, until date,
    billing_day integer
) returns date language plpgsql as $$
declare
    a metering.tariff_assignment;
    earlier metering.tariff_assignment;
    starts date;
begin
    perform core._lock('metering.catalog', tenant_id);
    a := metering._assignee(tenant_id, site, device);
    starts := metering._tariff_start(tenant_id, tariff);
    select t.* into earlier from metering.tariff_assignment t
    where t.tenant_id = _assign_tariff.tenant_id and not t.is_removed
        and t.since <= coalesce(_assign_tariff.since, 'infinity')
        and (t.site_id = a.site_id or t.meter_id = a.meter_id)
    order by t.since desc
    limit 1;
    if starts is null then
        raise exception 'there is no tariff "%"', left(tariff, 200)
        using errcode = 'WP404',
            hint = 'Create it first, with "waypost tariffs set" or metering.set_tariff.';
    elsif since < starts then
        raise exception 'the tariff "%" has no terms before %', tariff, starts
        using errcode = 'WP409',
            hint = 'Assign it from that day, or set terms for the earlier days.';
    elsif since is null and earlier.tariff <> tariff then
        raise exception '"%" has the tariff "%" already', coalesce(site, device), earlier.tariff
        using errcode = 'WP409', hint = 'Give as `since` the day on which the new one takes over.';
    end if;
    a.tariff := tariff;
    a.since := coalesce(since, earlier.since, starts);
    a.until := until;
    a.billing_day := coalesce(billing_day, earlier.billing_day, 1);
    a.is_removed := false;
    perform metering._save_assignment(a);
    return a.since;
end
$$;

create or replace function metering.assign_tariff(
    tenant text, tariff text, site text default null, device text default null,
    since date default null, until date default null, billing_day integer default null
) returns date language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering._assign_tariff(
        core._tenant_id(tenant), tariff, site, device, since, until, billing_day
    )
$$;
comment on function metering.assign_tariff(text, text, text, text, date, date, integer) is
'Bills a site or a meter by a tariff from `since`, which it returns, up to `until` or the next '
'assignment. Without `since`, it changes the latest assignment, or starts with the tariff. Bills '
'start on the billing_day, or on a shorter month''s last day; by default as before, or on the 1st.';

create or replace function metering._unassign_tariff(
    tenant_id integer, since date, site text, device text
) returns void language plpgsql as $$
declare
    a metering.tariff_assignment;
begin
    perform core._lock('metering.catalog', tenant_id);
    a := metering._assignee(tenant_id, site, device);
    update metering.tariff_assignment t set is_removed = true, updated_at = clock_timestamp()
    where t.tenant_id = _unassign_tariff.tenant_id and t.since = _unassign_tariff.since
        and not t.is_removed and (t.site_id = a.site_id or t.meter_id = a.meter_id);
    if not found then
        raise exception '"%" has no assignment from %', coalesce(site, device), since
        using errcode = 'WP404',
            hint = 'See "waypost tariffs assignments" or metering.tariff_assignments.';
    end if;
end
$$;

create or replace function metering.unassign_tariff(
    tenant text, since date, site text default null, device text default null
) returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering._unassign_tariff(core._tenant_id(tenant), since, site, device)
$$;
comment on function metering.unassign_tariff(text, date, text, text) is
'Takes back the assignment that starts on a day, and so its bills. To end a tariff and keep its '
'bills, assign it with `until`.';

create or replace view metering._tariff_spans as
select
    t.tenant_id, t.name, t.since, t.terms, t.updated_at, t.terms ->> 'currency' as currency,
    lead(t.since) over (partition by t.tenant_id, t.name order by t.since) as until
from metering.tariff t
where not t.is_removed;

create or replace view metering._assignment_spans as
select
    a.tenant_id, a.site_id, a.meter_id, a.tariff, a.since, a.billing_day, a.updated_at,
    least(
        a.until,
        lead(a.since) over (partition by a.tenant_id, a.site_id, a.meter_id order by a.since)
    ) as until
from metering.tariff_assignment a
where not a.is_removed;

create or replace view metering.tariffs with (security_barrier) as
select
    v.tenant,
    t.name as tariff,
    t.since,
    t.until,
    t.currency,
    t.terms,
    t.updated_at
from metering._tariff_spans t
join core._visible_on_nodes v using (tenant_id);
comment on view metering.tariffs is 'The terms of each tariff, for the days that they hold.';

create or replace view metering.tariff_assignments with (security_barrier) as
select
    v.tenant,
    s.name as site,
    m.device,
    a.tariff,
    a.since,
    a.until,
    a.billing_day,
    a.updated_at
from metering._assignment_spans a
join core._visible_on_nodes v using (tenant_id)
left join metering.meter m on a.tenant_id = m.tenant_id and a.meter_id = m.meter_id
join metering.site s on a.tenant_id = s.tenant_id and s.site_id = coalesce(a.site_id, m.site_id);
comment on view metering.tariff_assignments is
'Which tariff bills a site or a meter, on which days. `device` is null in a site''s own.';
