-- migrate:up

-- Reads.

alter table iot.tag_read add column direction text;
create index tag_read_directed on iot.tag_read (tenant_id, epc, read_at)
where direction is not null;
-- Under a retention, the space of deleted reads is what new ones go into.
alter table iot.tag_read set (autovacuum_vacuum_scale_factor = 0.05);

alter table iot.device
add column retired boolean not null default false,
-- The last read to arrive of those that its latest stored read cannot stand for: one that came
-- late, as after its clock went back, or one that retention deleted.
add column noted_read_at timestamptz,
add column noted_received_at timestamptz;

-- The antennas that each device has read with. Ingests that race may each add a row for one, so
-- that neither waits for the other.
create table iot.antenna (
    tenant_id integer not null references core.tenant on delete cascade,
    device_id integer not null,
    antenna smallint not null,
    backend integer not null,
    primary key (tenant_id, device_id, antenna, backend)
);
insert into iot.antenna (tenant_id, device_id, antenna, backend)
select distinct d.tenant_id, d.device_id, r.antenna, 0
from iot.device d
cross join lateral (
    select x.antenna from iot.tag_read x
    where (x.tenant_id, x.device_id) = (d.tenant_id, d.device_id)
    order by x.read_at desc
    limit 10000
) r;

-- What to add to a device's times, in spans of its own time that do not overlap. It follows from
-- tracking.correction. Devices go by name, since one may be corrected before it is first heard.
create table iot.clock (
    tenant_id integer not null references core.tenant on delete cascade,
    device text collate "C" not null,
    since timestamptz not null,
    until timestamptz not null,
    shift interval not null,
    primary key (tenant_id, device, since)
);

-- Reads before this time may be gone, so what was worked out from them is final. It never recedes.
create table iot.horizon (
    tenant_id integer primary key references core.tenant on delete cascade,
    final_before timestamptz not null
);

-- Movements. The table now holds every change of place, so it tells where an asset was judged to
-- be at any instant. Rows without a device are older, and lack the bounces that followed them.

alter table tracking.movement
add column device_id integer,
-- The time of the bounce that took it out of the history.
add column withdrawn_at timestamptz,
add column reads integer,
add column rssi real,
add column lead_db real,
add column antenna smallint;

-- A tag whose reads are those of the asset of another EPC. It follows from tracking.correction.
create table tracking.tag (
    tenant_id integer not null references core.tenant on delete cascade,
    tag text collate "C" not null,
    epc text collate "C" not null,
    primary key (tenant_id, tag)
);
create index tag_by_asset on tracking.tag (tenant_id, epc);

-- Apart from tracking.asset, which is derived: a name may come before any read.
create table tracking.asset_detail (
    tenant_id integer not null references core.tenant on delete cascade,
    epc text collate "C" not null,
    name text,
    type text,
    primary key (tenant_id, epc)
);

-- The assets that a processor has still to work out, each from a time on.
create table tracking.backlog (
    tenant_id integer not null references core.tenant on delete cascade,
    processor text collate "C" not null,
    epc text collate "C" not null,
    since timestamptz not null,
    primary key (tenant_id, processor, epc)
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000);
create index backlog_by_time on tracking.backlog (tenant_id, processor, since);

-- Shipments and corrections.

alter table tracking.location_role
drop constraint location_role_role_check,
add constraint location_role_role_check
check (role in ('packing', 'shipping', 'returns', 'outside'));

-- When it was first read indoors too soon after a shipping door to have left.
alter table tracking.trip add column turned_back_at timestamptz;

alter type tracking.shipment_rules
add attribute weighs boolean, add attribute shortest_trip interval,
add attribute horizon timestamptz;

alter table tracking.correction
add column device text collate "C",
add column since timestamptz,
add column until timestamptz,
add column new_epc text collate "C",
add column clock_offset interval,
add column location text;
create index correction_of_reads on tracking.correction (tenant_id, action)
where action in ('ignore_reads', 'retag', 'clock_offset');

-- A tenant that holds reads keeps its results: with no window, the last read wins.
insert into core.setting (tenant_id, key, value)
select t.tenant_id, 'tracking.evidence_window', '00:00:00'
from core.tenant t
where exists (select from iot.tag_read r where r.tenant_id = t.tenant_id);

-- migrate:down

-- What was worked out stays as it is, until a replay works it out by the earlier rule. Waypost's
-- views have gained columns, so they go, and the earlier release makes its own again.
do $$
declare
    theirs text;
begin
    select string_agg(distinct v.identity, ', ') into theirs
    from pg_rewrite r
    cross join pg_identify_object('pg_class'::regclass, r.ev_class, 0) v
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
    where (pg_identify_object(d.refclassid, d.refobjid, 0)).schema in ('iot', 'tracking')
        and r.ev_class::regclass::text not in (select m.identity from core.managed_object m);
    if theirs is not null then
        raise exception 'this rollback would also drop your own %', theirs
        using errcode = 'WP409', hint = 'Save and drop those views, then roll back again.';
    end if;
    if exists (select from iot.horizon) then
        raise exception 'retention has deleted reads, and an earlier release would erase their past'
        using errcode = 'WP409', hint = 'Restore a backup made before the upgrade.';
    end if;
end
$$;

delete from core.setting
where key in (
    'tracking.evidence_window', 'tracking.evidence_lead', 'tracking.shortest_trip',
    'iot.read_retention', 'iot.clock_warning'
);
delete from core.job where name = 'tracking.expire_reads';
update core.installation set code_checksum = null;

delete from tracking.correction where device is not null or location is not null
or action in ('ignore_reads', 'retag');
delete from tracking.movement where withdrawn_at is not null;
delete from tracking.location_role where role = 'outside';

alter table tracking.correction
drop column device cascade, drop column since cascade, drop column until cascade,
drop column new_epc cascade, drop column clock_offset cascade, drop column location cascade;
drop index tracking.correction_of_reads;
alter type tracking.shipment_rules
drop attribute weighs, drop attribute shortest_trip, drop attribute horizon;
alter table tracking.trip drop column turned_back_at cascade;
alter table tracking.location_role
drop constraint location_role_role_check,
add constraint location_role_role_check check (role in ('packing', 'shipping', 'returns'));
drop table
tracking.backlog, tracking.asset_detail, tracking.tag, iot.horizon, iot.clock, iot.antenna cascade;
alter table tracking.movement
drop column device_id cascade, drop column withdrawn_at cascade, drop column reads cascade,
drop column rssi cascade, drop column lead_db cascade, drop column antenna cascade;
alter table iot.device
drop column retired cascade, drop column noted_read_at cascade,
drop column noted_received_at cascade;
alter table iot.tag_read drop column direction cascade, reset (autovacuum_vacuum_scale_factor);
