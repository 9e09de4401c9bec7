/** `npm test` runs a sample of a file's costly cases. A file in test/long imports it to run them all. */
export const IS_LONG = Boolean(process.env.TEST_CHECKS);

/** All cases in a long run, and otherwise the first few. */
export const sample = <Case>(cases: readonly Case[], count = 1) => cases.slice(0, IS_LONG ? undefined : count);
