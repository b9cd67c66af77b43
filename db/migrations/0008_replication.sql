-- migrate:up

-- A published table cannot be updated without a replica identity, and these have no primary key.
alter table core.setting replica identity full;
alter table beacon.legacy_beacon replica identity full;
alter table tracking.device_map replica identity full;
alter table console.attempt replica identity full;

-- migrate:down

alter table core.setting replica identity default;
alter table beacon.legacy_beacon replica identity default;
alter table tracking.device_map replica identity default;
alter table console.attempt replica identity default;
