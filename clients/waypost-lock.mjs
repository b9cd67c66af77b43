// Waypost's table lock, for a phone that is offline. It has no dependencies, and gives the results
// of beacon.lock_step. docs/reference/beacons-lock.md states the rules. MIT licence.

/**
 * @typedef {{uuid: string, major: number, minor: number, rssi: number}} Reading
 * @typedef {{Minor: number, ServicePointID: number, ServicePointName: string,
 *   CalibrationDb: number}} ServicePoint
 * @typedef {{UUID: string, Major: number, BusinessID: number, BusinessName: string,
 *   ServicePoints: ServicePoint[], Profile: Record<string, any>}} Venue An answer of get_venue.
 * @typedef {Record<string, any>} State
 */

/**
 * Advances the lock by one scan. It changes none of its arguments.
 * @param {Venue[]} venues The venues that may be in range. Other beacons are ignored.
 * @param {State | null} state Null at first, and then the last result, from here or the server.
 * @param {Reading[]} scan What was heard since the last call.
 * @param {number} atMs The time in milliseconds, on any steady clock.
 * @param {Record<string, any>} [profile] By default, that of the first venue.
 * @returns {State}
 */
export function lockStep(venues, state, scan, atMs, profile = venues[0]?.Profile) {
  if (!profile) throw new TypeError("There is no profile: give at least one answer of get_venue.");
  if (!Array.isArray(scan) || !Number.isFinite(atMs)) {
    throw new TypeError("Give the scan as [{uuid, major, minor, rssi}], and the time in ms.");
  }
  const parsed = scan.map(parse).filter(Boolean);
  const advance = profile.method === "adaptive" ? advanceInTime : advanceInScans;
  const readings = calibrated(venues, parsed, profile);
  const next = named(venues, advance(restore(state, profile), readings, Math.round(atMs), profile));
  if (profile.method === "adaptive") next.confidence = confidence(next, profile);
  if (parsed.length < scan.length) next.malformed_readings = scan.length - parsed.length;
  return { ...next, profile: profile.name };
}

// What both methods share.

// Rounding keeps a comparison with a margin from hanging on a logarithm's last bit.
const round = (value, digits = 6) => Number(value.toFixed(digits));
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const businessOf = ({ uuid, major }) => ({ uuid, major });
const sameBusiness = (a, b) => a.uuid === b?.uuid && a.major === b?.major;
const sameBeacon = (a, b) => sameBusiness(a, b) && a.minor === b.minor;
const byAddress = (a, b) =>
  (a.uuid > b.uuid) - (a.uuid < b.uuid) || a.major - b.major || a.minor - b.minor;
const strongestFirst = (a, b) => b.rssi - a.rssi || byAddress(a, b);
const venueOf = (venues, { uuid, major }) =>
  venues.find((venue) => venue.UUID === uuid && venue.Major === major);
const pointOf = (venue, minor) => venue?.ServicePoints.find((point) => point.Minor === minor);

/** The mean of [dBm, weight] pairs, on the profile's scale. */
function mean(profile, pairs) {
  const inPower = profile.averaging === "power";
  const total = sum(pairs, ([dbm, weight]) => (inPower ? 10 ** (dbm / 10) : dbm) * weight);
  const value = total / sum(pairs, ([, weight]) => weight);
  return round(inPower ? 10 * Math.log10(value) : value);
}

function parse(reading) {
  const number = (value) => (typeof value === "string" && value.trim() ? Number(value) : value);
  const digits = String(reading?.uuid).toLowerCase().replace(/[{}-]/g, "");
  const [major, minor, rssi] = [reading?.major, reading?.minor, reading?.rssi ?? 0].map(number);
  const isPart = (part) => Number.isInteger(part) && part >= 0 && part <= 65535;
  if (!/^[0-9a-f]{32}$/.test(digits) || !isPart(major) || !isPart(minor)) return null;
  if (!Number.isFinite(rssi)) return null;
  return { uuid: digits.replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"), major, minor, rssi };
}

/** One reading for each of the venues' beacons in the scan. */
function calibrated(venues, scan, profile) {
  const packets = new Map();
  for (const each of scan) {
    if (each.rssi <= -127 || each.rssi >= 0 || !venueOf(venues, each)) continue;
    const key = `${each.uuid} ${each.major} ${each.minor}`;
    packets.set(key, [...(packets.get(key) ?? []), each]);
  }
  return [...packets.values()].map((own) => {
    const point = pointOf(venueOf(venues, own[0]), own[0].minor);
    const rssi = mean(profile, own.map((each) => [each.rssi, 1])) + (point?.CalibrationDb ?? 0);
    return { ...own[0], rssi: round(rssi), packets: own.length, is_service_point: Boolean(point) };
  });
}

/** The region outlasts the lock: iOS goes on watching for the business that was last used. */
function unlocked(state, reason) {
  return {
    uuid: null, major: null, minor: null, region: state.region ?? null,
    reason: state.uuid ? reason : null, candidate: null, challenger: null, levels: [],
    at_ms: state.at_ms ?? null, heard_at_ms: null,
  };
}

function restore(state, profile) {
  const adaptive = profile.method === "adaptive";
  const blank = { ...unlocked({}, null), ...(adaptive ? NO_HABITS : {}) };
  const kept = Object.fromEntries(Object.keys(blank).map((k) => [k, state?.[k] ?? blank[k]]));
  // One method cannot read the other's levels.
  const isForeign = adaptive !== (state?.steadiness !== undefined);
  const forgotten = isForeign ? { levels: [], candidate: null, challenger: null } : {};
  return { ...kept, ...forgotten, reason: null };
}

/** Adds ids and names, and lets go of what was removed meanwhile. */
function named(venues, state) {
  const venue = venueOf(venues, state);
  const point = pointOf(venue, state.minor);
  if (state.uuid && !venue) {
    state = { ...state, ...unlocked({ ...state, region: null }, "removed") };
  } else if (state.minor !== null && !point) {
    state = { ...state, minor: null, challenger: null, levels: [], reason: "removed" };
  }
  return {
    ...state,
    business_id: venue?.BusinessID ?? null,
    business_name: venue?.BusinessName ?? null,
    service_point_id: point?.ServicePointID ?? null,
    service_point_name: point?.ServicePointName ?? null,
  };
}

function switchTo(state, minor, heldIsHeard) {
  const change = heldIsHeard ? "stronger" : "vanished";
  const reason = state.minor === null ? (state.reason ?? "service_point_locked") : change;
  return { ...state, minor, reason, challenger: null };
}

// The method "scans", of the profiles default and walking.

function advanceInScans(state, readings, now, profile) {
  const timeout = profile.lost_timeout_ms;
  const isStale = state.heard_at_ms !== null && now - state.heard_at_ms > timeout;
  if (state.at_ms !== null && now < state.at_ms) {
    if (state.at_ms - now <= timeout) return state;
    state = unlocked(state, "clock_reset");
  } else if (isStale) {
    const isBack = readings.some((each) => sameBusiness(each, state));
    state = isBack ? { ...state, levels: [], challenger: null } : unlocked(state, "lost");
  }
  state = { ...state, at_ms: now };
  if (!state.uuid) state = countBusiness(state, readings, profile);
  const own = readings.filter((each) => sameBusiness(each, state.candidate ?? state));
  if (!own.length) return state;
  state = { ...state, heard_at_ms: now, levels: smooth(state.levels, own, now, profile) };
  return state.uuid ? holdServicePoint(state, now, profile) : state;
}

function countBusiness(state, readings, profile) {
  const [best, ...others] = [...readings].sort(strongestFirst);
  const rival = others.find((each) => !sameBusiness(each, best));
  if (!best || (rival && round(best.rssi - rival.rssi) < profile.business_margin_db)) {
    return { ...state, levels: [], candidate: null };
  }
  const leader = businessOf(best);
  const scans = sameBusiness(leader, state.candidate) ? state.candidate.scans + 1 : 1;
  if (scans === 1) state = { ...state, levels: [] };
  if (scans < profile.business_scans) return { ...state, candidate: { ...leader, scans } };
  return { ...state, ...leader, candidate: null, region: leader, reason: "business_locked" };
}

function smooth(levels, readings, now, profile) {
  const byMinor = new Map(levels.map((level) => [level.minor, level]));
  for (const { minor, rssi } of readings.filter((each) => each.is_service_point)) {
    const old = byMinor.get(minor);
    const pairs = old && [[rssi, profile.alpha], [old.rssi, 1 - profile.alpha]];
    byMinor.set(minor, { minor, rssi: old ? mean(profile, pairs) : rssi, at_ms: now });
  }
  return [...byMinor.values()]
    .filter((level) => now - level.at_ms <= profile.window_ms)
    .sort((a, b) => b.rssi - a.rssi || a.minor - b.minor)
    .slice(0, 1000);
}

function holdServicePoint(state, now, profile) {
  const minor = state.levels[0]?.minor ?? null;
  const held = state.levels.find((level) => level.minor === state.minor);
  const isClose = held && round(state.levels[0].rssi - held.rssi) < profile.switch_margin_db;
  if (minor === state.minor || isClose) return { ...state, challenger: null };
  const since = state.challenger?.minor === minor ? state.challenger.since_ms : now;
  if (state.minor !== null && minor !== null && now - since < profile.switch_hold_ms) {
    return { ...state, challenger: { minor, since_ms: since } };
  }
  return switchTo(state, minor, held);
}

// The method "adaptive".

/** What the lock assumes of the guest and the receiver until it has learnt better. */
const NO_HABITS = {
  steadiness: 0, settled: 0, jitter: 0, gap_ms: 2000, gap_weight: 1000, since_ms: null,
};

const decay = (ms, timeConstant) => Math.exp(-Math.min(ms / Math.max(timeConstant, 1), 50));

/** How long a beacon may go unheard and still count. */
const patience = (state, profile) => Math.min(10000 + 8 * state.gap_ms, profile.lost_timeout_ms);

function advanceInTime(state, readings, now, profile) {
  if (state.at_ms !== null && now < state.at_ms) {
    if (state.at_ms - now <= profile.window_ms) return state;
    state = { ...unlocked(state, "clock_reset"), ...NO_HABITS };
  }
  const levels = state.levels.filter((level) => now - level.at_ms <= profile.lost_timeout_ms);
  const isRemembered = levels.some((level) => sameBusiness(level, state.candidate));
  state = { ...state, levels, candidate: isRemembered ? state.candidate : null, at_ms: now };
  if (readings.length) state = senseMotion(hear(state, readings, profile), profile);
  const present = standings(state, profile);
  if (state.uuid && !present.some((each) => sameBusiness(each, state))) {
    state = { ...state, uuid: null, major: null, minor: null, challenger: null, reason: "lost" };
  }
  state = weighBusinesses(state, present, profile);
  const own = present.filter((each) =>
    sameBusiness(each, state) && (each.is_service_point || each.minor === state.minor));
  return weighServicePoints(state, own, profile);
}

/** Takes the readings into their beacons' levels, and into the receiver's usual gap and jitter. */
function hear(state, readings, profile) {
  const now = state.at_ms;
  const elapsed = now - (state.heard_at_ms ?? now);
  const gaps = [];
  const jumps = [];
  const heard = readings.map(({ packets, ...reading }) => {
    const old = state.levels.find((level) => sameBeacon(level, reading));
    const level = { ...reading, last: reading.rssi, at_ms: now };
    if (!old) {
      return { ...level, slow: level.rssi, weight: packets, slow_weight: packets, scans: 1 };
    }
    const gap = now - old.at_ms;
    const weight = old.weight * decay(gap, profile.window_ms);
    const slowWeight = old.slow_weight * decay(gap, 10 * profile.window_ms);
    const believed = Math.min(reading.rssi, Math.max(old.rssi, old.last) + 10);
    const rssi = mean(profile, [[old.rssi, weight], [believed, packets]]);
    gaps.push(gap);
    jumps.push(Math.min(Math.abs(rssi - old.rssi), 4));
    return {
      ...level,
      rssi,
      slow: round((old.slow * slowWeight + rssi * packets) / (slowWeight + packets)),
      weight: round(weight + packets),
      slow_weight: round(slowWeight + packets),
      scans: old.scans + 1,
    };
  });
  const unheard = state.levels.filter((level) => !heard.some((each) => sameBeacon(each, level)));
  const before = Math.max(state.gap_weight * decay(elapsed, 60000), 1);
  const jump = jumps.length ? sum(jumps, (each) => each) / jumps.length : state.jitter;
  const weight = before + sum(gaps, (gap) => gap);
  return {
    ...state,
    levels: [...heard, ...unheard].sort(strongestFirst).slice(0, 100),
    gap_ms: round((state.gap_ms * before + sum(gaps, (gap) => gap * gap)) / weight),
    gap_weight: round(weight),
    jitter: round(jump + (state.jitter - jump) * decay(elapsed, 20000)),
  };
}

/** The guest is at rest while the levels stay close to their slow means. */
function senseMotion(state, profile) {
  const say = (level) =>
    10 ** (Math.max(level.rssi, level.slow) / 20) * level.weight *
    decay(state.at_ms - level.at_ms, profile.window_ms);
  const drift =
    sum(state.levels, (level) => say(level) * Math.abs(level.rssi - level.slow)) /
    sum(state.levels, say);
  const allowed = Math.max(2, 3 * state.jitter) + 3 * state.settled ** 2;
  const target = Math.min(Math.max((allowed - drift) / 0.5, 0), 1);
  const elapsed = state.at_ms - (state.heard_at_ms ?? state.at_ms);
  const kept = decay(elapsed, target > state.steadiness ? 8000 : 2000);
  const steadiness = round(target + (state.steadiness - target) * kept);
  const settled = round(steadiness + (state.settled - steadiness) * decay(elapsed, 60000));
  return { ...state, steadiness, settled, heard_at_ms: state.at_ms };
}

/** The beacons that count, strongest first. Silence weakens one only while the guest moves. */
function standings(state, profile) {
  return state.levels
    .map((level) => {
      const silence = state.at_ms - level.at_ms;
      const fade = ((1 - state.steadiness) * Math.max(silence - 1000, 0)) / 4000;
      return { ...level, rssi: round(level.rssi - fade), silence };
    })
    .filter((level) => level.silence <= patience(state, profile))
    .sort(strongestFirst);
}

function weighBusinesses(state, present, profile) {
  const [best] = present;
  if (!best) return state;
  const margin = profile.business_margin_db;
  const rival = present.find((each) =>
    state.uuid ? sameBusiness(each, state) : !sameBusiness(each, best));
  const leadOf = (rssi) => (rival ? round(rssi - rival.rssi) : Infinity);
  if (sameBusiness(best, state) || leadOf(best.rssi) < (state.uuid ? margin : margin / 2)) {
    return { ...state, candidate: null };
  }
  const leader = businessOf(best);
  const old = sameBusiness(leader, state.candidate) ? state.candidate : null;
  const heard = present.filter((each) => sameBusiness(each, best) && each.silence === 0);
  if (!heard.length) return { ...state, candidate: old };
  const since = old?.since_ms ?? state.at_ms;
  const scans = (old?.scans ?? 0) + 1;
  const lead = leadOf(Math.max(...heard.map((each) => each.last)));
  const wait = !state.uuid && lead >= margin ? 1000 : profile.switch_hold_ms;
  if (lead < margin / 2 || scans < profile.business_scans || state.at_ms - since < wait) {
    return { ...state, candidate: { ...leader, scans, since_ms: since } };
  }
  return {
    ...state, ...leader, minor: null, region: leader, candidate: null, challenger: null,
    since_ms: since,
    reason: state.uuid ? "business_changed" : "business_locked",
  };
}

function weighServicePoints(state, own, profile) {
  const [best] = own;
  const held = own.find((each) => each.minor === state.minor);
  if (state.minor === null) {
    if (!best) return state;
    // A receiver that misses beacons may not have heard the nearest yet.
    const scans = own.map((each) => each.scans);
    const isPatchy = sum(scans, (n) => n) * 100 < 85 * own.length * Math.max(...scans);
    const isEarly = state.at_ms - (state.since_ms ?? -Infinity) < 8000;
    return isPatchy && isEarly && best.rssi < -60 ? state : switchTo(state, best.minor, false);
  }
  if (!held) return best?.silence > 0 ? state : switchTo(state, best?.minor ?? null, false);
  if (best === held) return { ...state, challenger: null };
  const old = state.challenger?.minor === best.minor ? state.challenger : null;
  if (best.silence > 0 || best.scans === 1) return { ...state, challenger: old };
  const leadsSlowly = round(best.slow - held.slow) >= profile.steady_margin_db / 2;
  const extra = leadsSlowly ? 0 : profile.steady_margin_db - profile.switch_margin_db;
  const excess = best.rssi - held.rssi - profile.switch_margin_db - state.steadiness * extra;
  const ms = Math.min(old ? state.at_ms - old.at_ms : 1000, state.gap_ms);
  const evidence = round(Math.max((old?.evidence ?? 0) + (excess * ms) / 1000, 0));
  const rest = state.steadiness * (1 + state.settled);
  const needed = (rest * profile.steady_margin_db * profile.switch_hold_ms) / 1000;
  if (evidence > round(needed)) return switchTo(state, best.minor, true);
  return { ...state, challenger: { minor: best.minor, evidence, at_ms: state.at_ms } };
}

function confidence(state, profile) {
  const present = standings(state, profile).filter((each) => each.is_service_point);
  const held = present.find((each) => sameBeacon(each, state));
  if (!held) return 0;
  const share = 1 / sum(present, (each) => Math.exp((each.rssi - held.rssi) / 2));
  return round(share * (1 - held.silence / patience(state, profile)), 3);
}
