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

-- A flag of its own, so that an operator whose last tenant is removed reaches none, and not all.
alter table console.operator add column is_limited boolean not null default false;

create table console.operator_tenant (
    tenant_id integer not null references core.tenant on delete cascade,
    operator_id integer not null references console.operator on delete cascade,
    primary key (tenant_id, operator_id)
);
create index operator_tenant_by_operator on console.operator_tenant (operator_id);

-- migrate:down

-- The earlier release would let them reach every tenant.
delete from console.operator where is_limited;
drop table console.operator_tenant cascade;
alter table console.operator drop column is_limited cascade;

drop table core.audit_entry cascade;
update core.installation set code_checksum = null;
