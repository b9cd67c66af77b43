-- migrate:up

-- An entry names its tenant by code, because it outlives the tenant.
create table core.audit_entry (
    entry_id bigint generated always as identity primary key,
    changed_at timestamptz not null default clock_timestamp(),
    tenant text,
    action text not null,
    arguments jsonb not null,
    actor text not null,
    login text not null default session_user
);
create index audit_entry_by_tenant on core.audit_entry (tenant, entry_id);

-- migrate:down

drop table core.audit_entry cascade;
update core.installation set code_checksum = null;
