-- The causes of the kind k are what alert._find_k returns for some tenants.
create or replace view alert.kinds with (security_barrier) as
select k.kind, k.subject, k.unit, k.description
from (values
    ('silent_meter', 'meter', null, 'A meter in service is silent for longer than its max_gap.'),
    (
        'silent_reader', 'reader', null,
        'A reader or camera is offline, or nothing of it was stored for iot.quiet_after.'
    ),
    ('silent_beacon', 'beacon', null, 'No scan has reported a beacon for beacon.silent_after.'),
    ('silent_customer', 'customer', null, 'A hub''s customer is silent, or its pushes fail.'),
    ('link_down', 'link', null, 'A site cannot reach its hub, or nothing is pushing.'),
    ('listener_away', 'listener', null, 'An MQTT listener is not connected to its broker.'),
    ('anomaly', 'meter', 'anomalies', 'A meter has impossible readings that nobody has settled.'),
    ('site_demand', 'site', 'kW', 'A site''s demand in its latest whole quarter-hour.'),
    ('meter_demand', 'meter', 'kW', 'A meter''s demand in its latest whole quarter-hour.'),
    (
        'record_demand', 'meter', '%',
        'The demand of a meter with no parent is above its peak of the year before.'
    ),
    ('short_load', 'load', null, 'A load has left without some of its stacks or baskets.'),
    (
        'overdue_baskets', 'destination', 'baskets',
        'Baskets have been at a destination for longer than tracking.lost_after.'
    ),
    ('low_battery', 'beacon', null, 'A beacon''s last reported battery level is low.'),
    ('dead_letters', 'processor', 'dead letters', 'A processor gains dead letters.'),
    ('stalled_queue', 'queue', null, 'Work waits in a queue.'),
    ('failing_job', 'job', null, 'A periodic job fails.')
) k (kind, subject, unit, description);
comment on view alert.kinds is
'What a rule can watch, what its subjects are, and the unit of its threshold if it takes one.';

create or replace function alert._when(moment timestamptz)
returns text language sql stable as $$
    select to_char(moment at time zone 'UTC', 'YYYY-MM-DD HH24:MI "UTC"')
$$;
