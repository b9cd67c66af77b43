call core._define_setting(
    'alert.retention', 'interval', '1 year',
    'How long an alert is kept after it has closed.', min => '1 hour', max => '1000 years'
);

create or replace view alert.alerts with (security_barrier) as
select
    v.tenant,
    a.alert_id,
    case
        when a.closed_at is not null then 'closed'
        when a.silenced_until is not null then 'silenced'
        when a.acknowledged_at is not null then 'acknowledged'
        else 'open'
    end as state,
    a.severity,
    a.rule,
    a.kind,
    a.subject,
    a.summary,
    a.value,
    a.since,
    a.opened_at,
    a.acknowledged_at,
    a.acknowledged_by,
    a.note,
    a.silenced_until,
    a.closed_at,
    a.closed_because
from alert.alert a
join core._visible_tenants v using (tenant_id);
comment on view alert.alerts is
'Each alert: open, acknowledged, silenced or closed. `since` is when its cause began, if that is '
'known. It closes because of cause_ended or rule_removed, and never with age.';

create or replace function alert.list_alerts(
    tenant text, state text default 'active', after bigint default null,
    page_size integer default 100
) returns setof alert.alerts language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
begin
    if state not in ('active', 'open', 'acknowledged', 'silenced', 'closed') then
        raise exception 'there is no state "%"', left(state, 60)
        using errcode = 'WP400', hint = 'Give open, acknowledged, silenced, closed or active.';
    end if;
    perform alert._owner_id(tenant);
    return query
    select a.*
    from alert.alerts a
    where (list_alerts.tenant is null or a.tenant = list_alerts.tenant)
        and (after is null or a.alert_id < after)
        and (list_alerts.state is null or a.state = list_alerts.state
            or list_alerts.state = 'active' and a.closed_at is null)
    order by a.alert_id desc
    limit core._page_size(page_size);
end
$$;
comment on function alert.list_alerts is
'A page of alert.alerts, newest first, after an alert_id. The state "active" stands for all but '
'closed. A null tenant or state matches all.';

create or replace function alert._existing(tenant text, alert_id bigint)
returns alert.alert language plpgsql stable as $$
declare
    owner_id integer := core._tenant_id(tenant);
    existing alert.alert;
begin
    select a.* into existing
    from alert.alert a where (a.tenant_id, a.alert_id) = (owner_id, _existing.alert_id);
    if not found then
        raise exception 'tenant "%" has no alert %', tenant, alert_id
        using errcode = 'WP404', hint = 'The view alert.alerts shows the ids.';
    end if;
    return existing;
end
$$;

create or replace function alert._checked_note(note text)
returns text language plpgsql immutable as $$
begin
    if length(note) > 1000 then
        raise exception 'the note is longer than 1,000 characters'
        using errcode = 'WP400', hint = 'Shorten it.';
    end if;
    return nullif(btrim(note), '');
end
$$;

create or replace function alert.acknowledge(tenant text, alert_id bigint, note text default null)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    existing alert.alert := alert._existing(tenant, alert_id);
    checked text := alert._checked_note(note);
begin
    update alert.alert a
    set acknowledged_at = now(), acknowledged_by = core._actor(), note = checked
    where (a.tenant_id, a.alert_id) = (existing.tenant_id, existing.alert_id)
        and a.acknowledged_at is null;
end
$$;
comment on function alert.acknowledge is
'Records who has taken an alert in hand. The first to do so stays on it. It does not close it.';

create or replace view alert.silences with (security_barrier) as
select v.tenant, s.silence_id, s.rule, s.subject, s.until, s.reason, s.made_by, s.made_at
from alert.silence s
join core._visible_tenants v using (tenant_id)
where s.until > now();
comment on view alert.silences is 'The silences in force. A null rule or subject stands for all.';

-- The end of a silence is stored on each alert, so that the change feed learns of it.
create or replace function alert._apply_silences(tenant_ids integer[])
returns void language sql as $$
    delete from alert.silence s where s.tenant_id = any(tenant_ids) and s.until <= now();

    update alert.alert a set silenced_until = wanted.until
    from (
        select o.tenant_id, o.alert_id, max(s.until) as until
        from alert.alert o
        left join alert.silence s on s.tenant_id = o.tenant_id
            and coalesce(s.rule, o.rule) = o.rule and coalesce(s.subject, o.subject) = o.subject
        where o.tenant_id = any(tenant_ids) and o.closed_at is null
        group by o.tenant_id, o.alert_id
    ) wanted
    where (a.tenant_id, a.alert_id) = (wanted.tenant_id, wanted.alert_id)
        and a.silenced_until is distinct from wanted.until
$$;

create or replace function alert.silence(
    tenant text, duration interval, reason text default null, alert_id bigint default null,
    rule text default null, subject text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := core._tenant_id(tenant);
    made_id bigint;
begin
    if (duration > '0' and duration <= '366 days') is not true then
        raise exception 'a silence must have a duration of up to a year'
        using errcode = 'WP400', hint = 'Give one such as 2 hours. For longer, turn the rule off.';
    elsif alert_id is not null and coalesce(rule, subject) is not null then
        raise exception 'a silence is for an alert, or for a rule and a subject, and not for both'
        using errcode = 'WP400', hint = 'Leave out one of them.';
    elsif alert_id is not null then
        select a.rule, a.subject into rule, subject from alert._existing(tenant, alert_id) a;
    elsif rule not in (select r.name from alert._rules r where r.tenant_id = owner_id) then
        raise exception 'tenant "%" has no rule "%"', tenant, left(rule, 60)
        using errcode = 'WP404', hint = 'The view alert.rules lists them.';
    elsif subject is not null then
        perform core._checked_name('subject', subject);
    end if;
    perform core._lock('alert.alerts', null);
    insert into alert.silence as s (tenant_id, rule, subject, until, reason, made_by)
    values (owner_id, rule, subject, now() + duration, alert._checked_note(reason), core._actor())
    returning s.silence_id into made_id;
    perform alert._apply_silences(array[owner_id]);
    return made_id;
end
$$;
comment on function alert.silence is
'Keeps alerts from the channels for a while, and returns the silence''s id. It covers one alert''s '
'rule and subject, or those given, or all the tenant''s alerts; later ones too.';

create or replace function alert.unsilence(tenant text, silence_id bigint)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := core._tenant_id(tenant);
begin
    perform core._lock('alert.alerts', null);
    delete from alert.silence s
    where (s.tenant_id, s.silence_id) = (owner_id, unsilence.silence_id);
    if not found then
        raise exception 'tenant "%" has no silence %', tenant, silence_id
        using errcode = 'WP404', hint = 'The view alert.silences shows those in force.';
    end if;
    perform alert._apply_silences(array[owner_id]);
end
$$;
comment on function alert.unsilence is 'Ends a silence early.';

create or replace function alert._expire()
returns bigint language sql as $$
    with gone as (
        delete from alert.alert a
        where (a.tenant_id, a.alert_id) in (
            select c.tenant_id, c.alert_id
            from core._settings s
            join alert.alert c
                on c.tenant_id = s.tenant_id and c.closed_at < now() - s.value::interval
            where s.key = 'alert.retention'
            limit 10000
        )
        returning 1
    )
    select count(*) from gone
$$;
call core._register_job('alert.expire', 'alert._expire', '1 hour');
