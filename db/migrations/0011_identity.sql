-- migrate:up

-- On a hub: which installation has a customer's token. See db/functions/fleet/27_installations.sql.
create type fleet.claim as (
    holder uuid,
    held_until timestamptz,
    predecessor uuid,
    restarted_at timestamptz,
    displaced uuid,
    ousted uuid,
    contested_at timestamptz,
    -- The highest number of the holder's batches, and of those that cleared readings.
    last_number bigint,
    cleared_at_number bigint
);
alter table fleet.customer_state add column claim fleet.claim;

-- What a site says of itself: its ids, newest first, how soon it will be heard of again, and the
-- number of this batch.
create type fleet.sender as (ids uuid[], lease interval, batch_number bigint);

-- The UUIDs that a site or a meter had, before it was matched to a rebuilt site's or merged.
create table fleet.former_id (
    tenant_id integer not null references core.tenant on delete cascade,
    batch_type text not null,
    uuid uuid not null,
    successor uuid not null,
    label text not null,
    action text not null check (action in ('matched', 'merged')),
    changed_at timestamptz not null default clock_timestamp(),
    primary key (tenant_id, batch_type, uuid)
);

-- A large fleet's headline, as the worker last counted it.
create table fleet.headline (
    -- There is at most one row.
    singleton boolean primary key default true check (singleton),
    customers bigint not null,
    active_customers bigint not null,
    failing_customers bigint not null,
    devices bigint not null,
    live_power_kw double precision,
    kwh_imported_today double precision not null,
    counted_at timestamptz not null
);

-- It has no tenant_id, because it outlives the tenant.
create table fleet.removed_tenant (
    removal_id bigint generated always as identity primary key,
    code text not null,
    reason text,
    sites bigint not null,
    devices bigint not null,
    measurements bigint not null,
    removed_by text not null,
    removed_at timestamptz not null default clock_timestamp(),
    -- The tenant_id that it had, for as long as rows of it may be left.
    former_id integer
);

-- On a site: the ids that a tenant has pushed under, and where and when it got the newest.
create table fleet.identity (
    tenant_id integer primary key references core.tenant on delete cascade,
    place text not null,
    server_started_at timestamptz not null,
    ids uuid[] not null,
    batch_number bigint not null default 0
) with (fillfactor = 20);

-- On a site: tenants that were unlinked because no pusher came, until one does or someone unlinks.
create table fleet.abandoned_link (
    tenant_id integer primary key references core.tenant on delete cascade,
    pusher_seen_at timestamptz not null
);

-- The version of the push protocol that the hub last answered in; null if unknown.
alter table fleet.link add column hub_protocol integer;
alter table fleet.link add column hub_asked_at timestamptz;
-- The code of a removed tenant, of which the hub has yet to be told.
alter table fleet.link add column removed_as text unique;

-- migrate:down

do $$
declare
    theirs text;
begin
    select string_agg(distinct r.ev_class::regclass::text, ', ') into theirs
    from pg_rewrite r
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
    where (pg_identify_object(d.refclassid, d.refobjid, 0)).schema = 'fleet'
        and r.ev_class::regclass::text not in (select m.identity from core.managed_object m);
    if theirs is not null then
        raise exception 'this rollback would also drop your own %', theirs
        using errcode = 'WP409', hint = 'Save and drop those views, then roll back again.';
    end if;
end
$$;
delete from fleet.pushed_item where batch_type not in ('sites', 'devices');
-- The views and functions that go with these are made again by the next "waypost migrate".
alter table fleet.link drop column hub_protocol cascade;
alter table fleet.link drop column hub_asked_at cascade;
alter table fleet.link drop column removed_as cascade;
alter table fleet.customer_state drop column claim cascade;
drop table
fleet.abandoned_link, fleet.identity, fleet.removed_tenant, fleet.headline, fleet.former_id cascade;
drop type fleet.sender, fleet.claim cascade;
