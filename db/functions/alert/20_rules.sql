create or replace view alert._rules as
select
    t.tenant_id, t.code as tenant, r.name, r.kind, r.subject, r.threshold, r.delay, r.severity,
    r.enabled, true as is_shared
from core.tenant t
cross join alert.rule r
where r.tenant_id is null and not exists (
    select from alert.rule own where (own.tenant_id, own.name) = (t.tenant_id, r.name)
)
union all
select
    t.tenant_id, t.code, r.name, r.kind, r.subject, r.threshold, r.delay, r.severity, r.enabled,
    false
from core.tenant t
join alert.rule r using (tenant_id);

create or replace view alert.rules with (security_barrier) as
select v.tenant, r.name, r.kind, r.subject, r.threshold, r.delay, r.severity, r.enabled, r.is_shared
from alert._rules r
join core._visible_tenants v using (tenant_id);
comment on view alert.rules is
'The rules in force for each tenant: its own, and the shared ones that it has not replaced.';

-- Rules and channels of no tenant are the whole installation's.
create or replace function alert._owner_id(tenant text)
returns integer language sql stable as $$
    select core._tenant_id(tenant) where tenant is not null
$$;

create or replace function alert._checked_severity(severity text)
returns text language plpgsql immutable as $$
begin
    if (severity in ('warning', 'critical')) is not true then
        raise exception 'there is no severity "%"', left(severity, 60)
        using errcode = 'WP400', hint = 'Give warning or critical.';
    end if;
    return severity;
end
$$;

create or replace function alert._check_rule(
    tenant text, kind text, subject text, threshold double precision, delay interval
) returns void language plpgsql as $$
declare
    known alert.kinds;
begin
    select k.* into known from alert.kinds k where k.kind = _check_rule.kind;
    if not found then
        raise exception 'there is no kind of alert "%"', left(kind, 60)
        using errcode = 'WP400', hint = 'The view alert.kinds lists them.';
    elsif threshold is not null and known.unit is null then
        raise exception 'a rule of the kind % takes no threshold', kind
        using errcode = 'WP400', hint = 'Leave it out. A delay makes the rule wait longer.';
    elsif threshold < 0 or threshold >= 'infinity' or threshold is null and known.unit = 'kW' then
        raise exception 'the threshold is missing, negative or not finite'
        using errcode = 'WP400', hint = format('Give a number, in %s.', known.unit);
    elsif (delay between '0' and '10 years') is not true then
        raise exception 'the delay is missing, negative or over 10 years'
        using errcode = 'WP400', hint = 'Give one such as 15 minutes, or 0 for none.';
    elsif delay > '0' and (known.unit in ('kW', '%') or kind in ('low_battery', 'dead_letters'))
    then
        raise exception 'a rule of the kind % takes no delay', kind
        using errcode = 'WP400', hint = 'Leave it out.';
    end if;
    if subject is not null then
        perform core._checked_name('subject', subject);
        -- A misspelt name would make a rule that never fires.
        if tenant is not null and known.subject = 'site' then
            perform metering._find_site(core._tenant_id(tenant), subject);
        elsif tenant is not null and known.subject = 'meter' then
            perform metering._tenant_having(tenant, subject);
        end if;
    end if;
end
$$;

create or replace function alert.set_rule(
    tenant text, name text, kind text default null, subject text default null,
    threshold double precision default null, delay interval default '0',
    severity text default 'warning', enabled boolean default true
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := alert._owner_id(tenant);
begin
    perform core._checked_name('rule''s name', name), core._lock('alert.rules', owner_id);
    kind := coalesce(kind, name);
    perform alert._check_rule(tenant, kind, subject, threshold, delay);
    insert into alert.rule (tenant_id, name, kind, subject, threshold, delay, severity, enabled)
    values (
        owner_id, name, kind, subject, threshold, core._in_seconds(delay),
        alert._checked_severity(severity), enabled is not false
    )
    on conflict on constraint rule_tenant_id_name_key do update set
        kind = excluded.kind, subject = excluded.subject, threshold = excluded.threshold,
        delay = excluded.delay, severity = excluded.severity, enabled = excluded.enabled;
    if (select count(*) from alert.rule r where r.tenant_id = owner_id) > 1000 then
        raise exception 'a tenant can have 1,000 rules of its own at most'
        using errcode = 'WP409', hint = 'Remove some. A rule without a subject watches all.';
    end if;
end
$$;
comment on function alert.set_rule is
'Adds or replaces a tenant''s rule, or with a null tenant one that all share. The kind defaults to '
'the name. It alerts on one subject or all, above the threshold, once the cause is as old as the '
'delay. A tenant''s rule takes the place of a shared one of the same name.';

create or replace function alert.remove_rule(tenant text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := alert._owner_id(tenant);
begin
    delete from alert.rule r
    where r.tenant_id is not distinct from owner_id and r.name = remove_rule.name;
    if not found then
        raise exception 'there is no rule "%" to remove here', left(name, 60)
        using errcode = 'WP404',
            hint = 'See alert.rules. To turn off a shared rule, set it with enabled => false.';
    end if;
end
$$;
comment on function alert.remove_rule is
'Removes a tenant''s own rule, so that a shared one of that name holds again, or with a null '
'tenant a shared rule. Alerts that are left without a rule close.';
