// Reads [{venues, steps: [{scan, at_ms}], state?}], and prints the state after each step.
import { readFileSync } from "node:fs";
import { lockStep } from "../../clients/waypost-lock.mjs";

const results = JSON.parse(readFileSync(0, "utf8")).map(({ venues, steps, state = null }) =>
  steps.map((step) => (state = lockStep(venues, state, step.scan, step.at_ms))));
process.stdout.write(JSON.stringify(results));
