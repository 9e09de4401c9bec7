export type Scenarios = Record<string, () => Promise<string>>;

/** Runs the scenarios that the command line names, or else the usual ones, and prints what each found. */
export async function runScenarios(scenarios: Scenarios, usual = Object.keys(scenarios)): Promise<never> {
  const named = process.argv.slice(2);
  for (const name of named.length > 0 ? named : usual) {
    const scenario = scenarios[name];
    if (!scenario) throw new Error(`The scenarios are ${Object.keys(scenarios).join(', ')}`);
    console.log(`${name.padEnd(14)} ${(await scenario()).replaceAll('\n', `\n${' '.repeat(15)}`)}`);
  }
  process.exit();
}
