set local timezone = 'Asia/Tokyo';

do $$
declare
    spelling text;
begin
    foreach spelling in array array[
        '2026-03-02T08:15:30Z', '2026-03-02T08:15:30.000+0000', '2026-03-02T02:15:30.000-0600',
        '2026-03-02T13:45:30+05:30', '2026-03-02 09:15:30+01', '2026-03-02T08:15:30.000000000Z',
        '1772439330', '1772439330000', '1772439330.0', '1772439330000000',
        '1772439330000000000', '20260302T081530Z', '20260302T091530+0100',
        'Mon, 02 Mar 2026 08:15:30 GMT', '2 Mar 2026 10:15:30 +0200'
    ] loop
        assert core._parse_time(spelling) = '2026-03-02 08:15:30+00', spelling;
    end loop;
    assert core._parse_time('2024-02-29T00:00:00Z') = '2024-02-29 00:00+00';

    foreach spelling in array array[
        '2026-03-02T08:15:30', '2026-03-02T08:15:30.123', '2026-03-02', '2026-02-30T08:15:30Z',
        '2025-02-29T00:00:00Z', '2026-13-02T08:15:30Z', '2026-03-02T25:15:30Z', 'now', 'infinity',
        '2026-03-02T08:15:30+99:00', '03/02/2026 08:15', '', '-5', '1e9', repeat('9', 400)
    ] loop
        assert core._parse_time(spelling) is null, spelling;
    end loop;

    assert core._local_time('2025-10-26 02:30', 'Europe/Brussels', now()) = '2025-10-26 01:30Z';
    assert core._local_time('2025-10-26 02:30', 'Europe/Brussels', '2025-10-26 00:31Z')
        = '2025-10-26 00:30Z';
    assert core._local_time('2025-03-30 02:30', 'Europe/Brussels', now()) is null;
end
$$;
